// The package's entry points, as a program that has installed it sees them.
import { mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';

const ENTRIES = { ringway: '.', 'ringway/fastify': './fastify' };

/** The names that each entry point declares, types included. */
export function capture({ checkout, manifest }) {
  const namesOf = (entry) => {
    const text = readFileSync(join(checkout, manifest.exports[entry].types), 'utf8');
    const listed = [...text.matchAll(/^export (?:type )?\{(.*)\}/gm)].flatMap(([, list]) => list.split(','));
    const declared = [...text.matchAll(/^export (?:declare )?(?:const|interface) (\w+)/gm)].map(
      ([, name]) => name,
    );
    return [...listed.map((name) => name.replace('type ', '').trim()), ...declared].filter(Boolean);
  };
  return Object.fromEntries(Object.entries(ENTRIES).map(([name, entry]) => [name, namesOf(entry)]));
}

const PROGRAM = `
import { createRequire } from 'node:module';
import Fastify from 'fastify';
import * as main from 'ringway';
import * as plugin from 'ringway/fastify';

const require = createRequire(import.meta.url);
const typesOf = (module) => Object.fromEntries(Object.entries(module).map(([name, value]) => [name, typeof value]));
const upstreams = JSON.parse(process.argv[2]);
const keys = Array.from({ length: 16 }, (_, index) => 'user-' + index);
const each = async (ask) => (await Promise.all(keys.map(ask))).join(' ');

const placement = main.createPlacement(['a', 'b', { id: 'c', weight: 2 }], { algorithm: 'ring' });
const dispatcher = main.createDispatcher({ upstreams });
await dispatcher.ready();
const app = Fastify().register(plugin.default, { prefix: '/api', key: (request) => request.query.user, upstreams });
const seen = {
  'exports of ringway': typesOf(main),
  'exports of ringway/fastify': typesOf(plugin),
  'exported files': { name: require('ringway/package.json').name, schema: typeof require('ringway/schema.json').properties },
  createPlacement: {
    owners: await each((key) => placement.owner(Buffer.from(key))),
    lists: await each((key) => placement.preference(key, 2).join('')),
  },
  createDispatcher: {
    served: await each(async (key) => {
      const { body } = await dispatcher.withKey(key).request({ origin: 'http://pool.test', path: '/', method: 'GET' });
      return body.text();
    }),
    upstreams: dispatcher.upstreams().map((status) => ({ ...status, url: typeof status.url, why: typeof status.why })),
  },
  plugin: { served: await each(async (key) => (await app.inject('/api/?user=' + key)).body) },
  ConfigError: await dispatcher.update({ upstreams: [] }).catch((error) => ({
    isInstance: error instanceof main.ConfigError,
    problem: typeof error.problems[0],
  })),
};
await Promise.all([dispatcher.close(), app.close()]);
seen.BalancerError = await dispatcher.request({ origin: 'http://pool.test', path: '/', method: 'GET' }).catch((error) => ({
  isInstance: error instanceof main.BalancerError,
  code: error.code,
  statusCode: error.statusCode,
}));
console.log(JSON.stringify(seen));
`;

export async function observe(rig, declared) {
  const installed = (name) => join(rig.checkout, 'node_modules', name);
  mkdirSync(join(rig.dir, 'node_modules'));
  symlinkSync(rig.checkout, join(rig.dir, 'node_modules/ringway'));
  for (const name of ['fastify', '@types']) symlinkSync(installed(name), join(rig.dir, 'node_modules', name));

  const imports = Object.entries(declared).map(
    ([entry, names]) => `import type { ${names} } from '${entry}';`,
  );
  const compile = ['--noEmit', '--strict', '--skipLibCheck', '--module', 'nodenext', '--types', 'node'];
  const [types, program] = await Promise.all([
    rig.node([installed('.bin/tsc'), ...compile, rig.write(imports.join('\n'), 'types.mts')]),
    rig.node([rig.write(PROGRAM, 'program.mjs'), JSON.stringify(await rig.backends(['a', 'b', 'c']))]),
  ]);
  if (program.code !== 0) throw new Error(`a program written for the release fails: ${program.stderr}`);
  return { 'type names': { code: types.code, errors: types.stdout }, ...JSON.parse(program.stdout) };
}
