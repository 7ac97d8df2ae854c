// A user's program. package.test.ts compiles and runs it beside an installed copy of the package.
import { createRequire } from 'node:module';
import Fastify from 'fastify';
import { createDispatcher, createPlacement } from 'ringway';
import ringway from 'ringway/fastify';
import { request } from 'undici';

const upstreams = process.argv.slice(2);

// @ts-expect-error An id is a string. This stops the compiler if the types have decayed to `any`.
createPlacement(['a', 'b']).owner('alice') satisfies number;

const dispatcher = createDispatcher({ upstreams });
const { body } = await request('http://pool/', { dispatcher: dispatcher.withKey('alice') });
const direct = await body.text();
await dispatcher.close();

const app = Fastify();
await app.register(ringway, { upstreams });
const plugin = (await app.inject('/')).body;
await app.close();

const schema = 'upstreams' in createRequire(import.meta.url)('ringway/schema.json').properties;
console.log(JSON.stringify({ direct, plugin, schema }));
