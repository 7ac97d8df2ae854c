// Keys keep their backends: whole preference lists from the admin API, and owners through real requests.
import { mapValues, numbered, send } from '../rig.js';

const IDS = [...'abcde'];
const KEYS = [
  ...numbered('user-', 40),
  ...['cart{42}', 'profile{42}', '{}x', 'a{b}{c}', '{open', 'Zoë', '用户', '😀', 'a b', '0', 'x'.repeat(300)],
];
const weights = (...values) => values.map((weight) => ({ weight }));
const ZONES = ['x', 'x', 'y', 'y', undefined].map((zone) => ({ zone }));
const BACKUPS = [{}, { backup: true }, {}, {}, { backup: true }];
const RANGES = ['0-99', ['100-5000', '16000-16383'], '5001-9000', '9001-12000', '12001-15999'];

/** Each pool is its `hash` block, and what its upstreams add to an id and a URL. */
const POOLS = {
  ...Object.fromEntries(
    ['ring', 'ketama', 'jump', 'slots', 'modulo'].flatMap((algorithm) => [
      [algorithm, [{ algorithm }]],
      [`${algorithm} with tags`, [{ algorithm, tags: true }]],
      [`${algorithm} with zones`, [{ algorithm, spreadZones: true }, ZONES]],
      [`${algorithm} with backups`, [{ algorithm }, BACKUPS]],
      [`${algorithm} with a drain`, [{ algorithm }, [{ drain: true }]]],
    ]),
  ),
  'no algorithm': [{}],
  'ring with weights': [{}, weights(1, 2, 0.5, 3.25, 1)],
  'ring with few points': [{ virtualNodes: 16, probes: 1 }],
  'ring with many probes': [{ virtualNodes: 100, probes: 9 }],
  'ketama with weights': [{ algorithm: 'ketama' }, weights(1, 2, 5, 1, 3)],
  'slots with ranges': [{ algorithm: 'slots' }, RANGES.map((slots) => ({ slots }))],
};

const SOURCES = [
  ...['header:X-User', 'cookie:sid', 'query:user', 'path', 'path:/tenants/([^/]+)', 'uri', 'host', 'ip'],
  ['header:x-rare', 'cookie:rare', 'query:rare', 'path:^/tenants/(u[0-5])/', 'ip'],
];
const VALUES = [
  ...numbered('u', 12),
  'a%20b',
  'a+b',
  '%C3%A9',
  '%ff',
  '"quoted"',
  'MiXed',
  's%3Aid.sig',
  'a=b',
];

/** A request that has every source, with decoys beside each. */
function requestFor(value, index, pool) {
  // Only ketama takes a name in upper case, so just a few requests have one.
  const upper = index % 4 === 1 && index < 12;
  const rare = (remainder, text) => (index % 4 === remainder ? text : '');
  return {
    path: `/tenants/${value}/cart?users=1&${upper ? 'USER' : 'xuser'}=other${index}&user=${value}&rare=${rare(2, value)}`,
    headers: {
      host: `Site${index}.${pool}.test:8080`,
      'x-user': value,
      'x-rare': rare(0, value),
      cookie: `xsid=1; ${upper ? 'SID' : 'sid2'}=other${index}; sid=${value}; rare=${rare(1, value)}`,
      'x-forwarded-for': ['198.51.100.7, 192.0.2.', '2001:db8::', '::ffff:192.0.2.'][index % 3] + (index + 1),
    },
  };
}

export async function observe(rig) {
  const backends = await rig.backends(IDS);
  const pools = Object.entries(POOLS).map(([name, [hash, extras = []]], index) => ({
    name,
    host: `pool${index}.test`,
    hash: { ...hash, key: 'query:key' },
    upstreams: backends.map((backend, at) => ({ ...backend, ...extras[at] })),
  }));
  // ketama reads keys as nginx does, which differs from the other algorithms.
  const sources = ['ring', 'ketama']
    .flatMap((algorithm) => [...SOURCES, undefined].map((key) => ({ algorithm, key })))
    .map((hash, index) => ({
      name: `${hash.algorithm} by ${hash.key ?? 'default'}`,
      host: `*.source${index}.test`,
      hash,
      upstreams: backends,
    }));
  const proxy = await rig.serve({
    log: { access: false },
    trustedProxies: ['127.0.0.1'],
    routes: [...pools, ...sources],
  });
  const byName = (routes) => Object.fromEntries(routes.map((route) => [route.name, route]));

  const placed = await mapValues(byName(pools), async ({ name, host }) => {
    const locate = `${proxy.admin}/api/v1/pools/${encodeURIComponent(name)}/locate?replicas=5&key=`;
    const lists = [];
    let served = '';
    for (const key of KEYS.map(encodeURIComponent)) {
      lists.push(JSON.parse((await send(locate + key)).text).preference.join(''));
    }
    for (const key of KEYS.slice(0, 12))
      served += (await send(`${proxy.url}/?key=${key}`, { headers: { host } })).text;
    return { lists: lists.join(' '), served };
  });
  const keyed = await mapValues(byName(sources), async ({ host }) => {
    let served = '';
    for (const [index, value] of VALUES.entries()) {
      served += (await send(proxy.url, requestFor(value, index, host.split('.')[1]))).text;
    }
    return { served };
  });
  return { ...placed, ...keyed };
}
