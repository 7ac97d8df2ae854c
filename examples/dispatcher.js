// Client-side sharding: no proxy in between, and a failover when the owner stops.
import { createDispatcher } from 'ringway';
import { request } from 'undici';
import { startBackends } from './backends.js';

const backends = await startBackends(['a', 'b', 'c']);
const dispatcher = createDispatcher({
  hash: { key: 'header:x-user-id' },
  upstreams: backends.map(({ upstream }) => upstream),
});

// The key comes from the header. The host in the URL is never dialled.
const { body } = await request('http://carts/items', { dispatcher, headers: { 'x-user-id': 'user-42' } });
const answer = await body.text();
console.log(`request: ${answer}`);

// Or name the key yourself.
const ask = async () =>
  (await fetch('http://carts/items', { dispatcher: dispatcher.withKey('user-42') })).text();
console.log(`fetch: ${await ask()}`);

backends.find(({ upstream }) => answer.startsWith(upstream.id)).stop();
console.log(`after a crash: ${await ask()}`);

await dispatcher.close();
for (const backend of backends) backend.stop();
