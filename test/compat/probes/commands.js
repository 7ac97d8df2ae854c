// The commands that print and exit: their flags, variables, exit codes and JSON.
import { mapValues, numbered, steady } from '../rig.js';

const upstream = (id, host, more) => ({ id, url: `http://192.0.2.${host}:3000`, ...more });
const CONFIG = {
  hash: { key: ['header:x-user-id', 'ip'] },
  upstreams: [
    upstream('a', 1, { zone: 'x' }),
    upstream('b', 2, { drain: true }),
    upstream('c', 3, { weight: 2 }),
  ],
  routes: [
    {
      name: 'api',
      path: '/api',
      upstreams: [upstream('d', 4), upstream('e', 5), upstream('f', 6, { backup: true })],
    },
    { name: 'old', path: '/old', hash: { key: 'query:k' }, upstreams: [upstream('g', 7)] },
  ],
};
const NEXT = {
  ...CONFIG,
  upstreams: [...CONFIG.upstreams, upstream('h', 8)],
  routes: [
    { ...CONFIG.routes[0], hash: { key: 'uri' } },
    { name: 'new', path: '/new', upstreams: [upstream('g', 7)] },
  ],
};

const code = () => ({});
const text = ({ stdout }) => ({ stdout });
const json =
  (...varying) =>
  ({ stdout }) => ({ json: steady(JSON.parse(stdout), varying) });
const helps = ({ stdout }) => ({ prints: stdout.includes('ringway') });
const version = ({ stdout }) => ({ isVersion: /^\d+\.\d+\.\d+\S*\n$/.test(stdout) });
const positions = ({ stdout }) => {
  const { ok, errors } = JSON.parse(stdout);
  return { ok, positions: errors.map((error) => /^[^:]+:\d+:\d+: /.exec(error)?.[0]) };
};
// A simulation's figures are estimates from samples, so only their types are promised.
const simulation = ({ stdout }) => {
  const { algorithms, virtualNodes, traffic, ...sizes } = JSON.parse(stdout);
  const typesOf = ([row]) =>
    Object.fromEntries(Object.entries(row).map(([name, value]) => [name, typeof value]));
  return {
    ...sizes,
    algorithms: typesOf(algorithms),
    virtualNodes: typesOf(virtualNodes),
    traffic: typesOf(traffic),
  };
};

/** Each command line, with what is kept of its output beside the exit code. */
const LINES = {
  '': code,
  '--help': helps,
  'demo -h': helps,
  '--version': version,
  '-v': version,
  nonsense: code,
  'check --json': json(),
  'check bad.yaml --json': positions,
  'check -c missing.yaml': code,
  'check --nonsense': code,
  'RINGWAY_CONFIG=bad.yaml check': code,
  'serve -c bad.yaml': code,
  'serve --config bad.yaml --upstream 127.0.0.1:1': code,
  'locate --replicas 2 alice bob carol': text,
  'locate -c next.yaml --route api --replicas 3 --json alice bob': json(),
  'locate --url http://shop.test/api/x -H x-user-id:alice --header other:1 --json': json('notes'),
  'locate --url http://shop.test/ --ip 192.0.2.9 --json': json('notes'),
  'locate --url http://shop.test/old --json': json('notes'),
  'locate --route nonsense alice': code,
  'ring --config ringway.yaml --json': json(),
  'ring -c next.yaml --route new --json': json(),
  'plan ringway.yaml next.yaml --keys keys.txt --json': json(),
  'plan ringway.yaml next.yaml --route default --keys - --max-moved 90% --json': json(),
  'plan ringway.yaml next.yaml --keys keys.txt --max-moved 1%': code,
  'simulate --backends 2 --clients 8 --requests 200 --hot 60% --factor 1.5 --slack 8 --hot-key 4 --json':
    simulation,
  'simulate -c ringway.yaml --route api --requests 500 --json': simulation,
};

export function observe(rig) {
  const input = numbered('user-', 200).join('\n');
  rig.write(input, 'keys.txt');
  rig.write(CONFIG, 'ringway.yaml');
  rig.write(NEXT, 'next.yaml');
  rig.write('nonsense: 1\nupstreams: [127.0.0.1:1]\n', 'bad.yaml');
  const lines = Object.entries(LINES).map(([line, keep]) => [line || 'no arguments', { line, keep }]);
  return mapValues(Object.fromEntries(lines), async ({ line, keep }) => {
    const words = line.split(' ').filter(Boolean);
    const env = words[0]?.includes('=') ? Object.fromEntries([words.shift().split('=')]) : {};
    const result = await rig.run(words, { env, input });
    return { code: result.code, ...(result.stdout === '' ? {} : keep(result)) };
  });
}
