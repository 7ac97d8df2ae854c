// `ringway serve` without a file: each flag and each RINGWAY_ variable has its effect.
import { mapValues, send } from '../rig.js';

const ANY = '127.0.0.1:0';

export function observe(rig) {
  const ways = {
    flags: ([a, b]) => [
      [
        ...['--upstream', a, '--upstream', b, '--key', 'cookie:sid', '--key', 'ip', '--workers', '2'],
        ...['--listen', ANY, '--admin-listen', ANY, '--health-path', '/by-flag'],
      ],
      { RINGWAY_KEY: 'uri', RINGWAY_HEALTH_PATH: '/loses-to-the-flag' },
    ],
    variables: (urls) => [
      [],
      {
        RINGWAY_UPSTREAMS: urls.join(','),
        RINGWAY_KEY: 'path:/t/(\\d{1,3}),header:x-user',
        RINGWAY_LISTEN: ANY,
        RINGWAY_ADMIN_LISTEN: ANY,
        RINGWAY_ADMIN_TOKEN: 'token',
        RINGWAY_HEALTH_PATH: '/by-variable',
        RINGWAY_WORKERS: '2',
      },
    ],
    defaults: ([a]) => [['--upstream', a, '--listen', ANY, '--admin-listen', ANY]],
    'variables as the defaults of a file': (upstreams) => [
      [],
      {
        RINGWAY_CONFIG: rig.write({ hash: { key: 'host' }, upstreams }),
        RINGWAY_KEY: 'uri',
        RINGWAY_LISTEN: ANY,
        RINGWAY_ADMIN_LISTEN: ANY,
        RINGWAY_HEALTH_PATH: '/by-variable',
      },
    ],
  };
  return mapValues(ways, async (way) => {
    const probed = new Set();
    const urls = (await rig.backends(['a', 'b'], ({ url }) => probed.add(url))).map(({ url }) => url);
    const proxy = await rig.serve(...way(urls));
    const probes = [...probed];
    const api = (path, options) => send(`${proxy.admin}/api/v1/${path}`, options);
    const { workers, pools } = JSON.parse(
      (await api('status', { headers: { authorization: 'Bearer token' } })).text,
    );
    const { name, key, sticky, algorithm, boundedLoad, upstreams } = pools[0];
    const answer = await send(proxy.url);
    return {
      pool: { name, key, sticky, algorithm, boundedLoad },
      idsAreAddresses: upstreams.map(({ id }, index) => `http://${id}` === urls[index]),
      onDefaultPorts: [proxy.url.endsWith(':8080'), proxy.admin.endsWith(':9901')],
      workers: workers.wanted,
      probes,
      answer: { status: answer.status, setsCookie: 'set-cookie' in answer.headers },
      withoutToken: [(await api('status')).status, (await api('reload', { method: 'POST' })).status],
      exitCode: await proxy.stop(),
    };
  });
}
