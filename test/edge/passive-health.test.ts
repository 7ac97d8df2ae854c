import type { RequestListener } from 'node:http';
import { expect, test } from 'vitest';
import { startBackend, startBackends } from '../support/backend.js';
import { send } from '../support/http.js';
import { until } from '../support/ringway.js';
import { sharedProxy, untilHealth, untilMetric } from '../support/shared-proxy.js';
import { BY_KEY, hangUp, makeKeys, QUICK_PROBES, ringOf, sendKey, upstreamsOf } from '../support/traffic.js';

const serve = sharedProxy(BY_KEY);

/** A backend that fails as the path says, and one that never does. */
async function pool(config: object) {
  const moody: RequestListener = (request, response) => {
    if (request.url === '/break') hangUp(request, response);
    else if (request.url === '/500') response.writeHead(500).end();
    else if (request.url !== '/hang') response.end('moody');
  };
  const backends = [await startBackend('moody', moody), await startBackend('steady')];
  const ringway = await serve({ ...config, upstreams: upstreamsOf(backends) });
  const key = ringOf(backends).keyFor('moody');
  const get = async (...paths: string[]) => {
    let text = '';
    for (const path of paths) ({ text } = await sendKey(ringway.url + path, key));
    return text;
  };
  const reload = (next: object) => ringway.reload({ ...next, upstreams: upstreamsOf(backends) });
  return { ringway, get, reload };
}

test.each(['/break', '/hang'])('failures in a row on %s eject a backend', async (path) => {
  // Only moody is asked while the short timeout applies, as a busy machine could make steady miss it too.
  const config = { passiveHealth: { failures: 2, ejectFor: '1m' }, retries: { attempts: 1 } };
  const { ringway, get, reload } = await pool({ ...config, timeouts: { response: '500ms' } });
  await get(path, path);
  await untilHealth(ringway, 'moody', false);
  await reload(config);
  expect(await get('/')).toBe('steady');
});

test('a success starts the count again', async () => {
  const { get } = await pool({ passiveHealth: { failures: 3 } });
  expect(await get('/break', '/break', '/', '/break', '/break', '/')).toBe('moody');
});

test.each([
  [false, 'moody'],
  [true, 'steady'],
])('with count5xx %s, two 500s leave the key on %s', async (count5xx, id) => {
  const { ringway, get } = await pool({ passiveHealth: { failures: 2, count5xx } });
  await get('/500', '/500');
  await untilHealth(ringway, 'moody', !count5xx);
  expect(await get('/')).toBe(id);
});

test('passiveHealth: false never ejects', async () => {
  const { get } = await pool({ passiveHealth: false });
  expect(await get(...Array(10).fill('/break'), '/')).toBe('moody');
});

test.each([
  ['its probe', QUICK_PROBES],
  ['time alone', {}],
])('%s brings an ejected backend back, and it can be ejected again', async (_, probes) => {
  const { ringway, get } = await pool({ ...probes, passiveHealth: { failures: 1, ejectFor: '300ms' } });
  for (const ejections of [1, 2]) {
    await get('/break');
    await untilMetric(ringway, 'ringway_ejections_total', ejections);
    await until(async () => (await get('/')) === 'moody');
  }
});

test('no more than maxEjected of a pool is ejected', async () => {
  const backends = await startBackends(4, hangUp);
  const ringway = await serve({ passiveHealth: { failures: 1 }, upstreams: upstreamsOf(backends) });
  for (const key of makeKeys(20)) expect((await sendKey(ringway.url, key)).status).toBe(502);
  await untilMetric(ringway, 'ringway_upstream_healthy', 2);
});

test.each([
  ['reject', 503, 'Service unavailable: no healthy backend'],
  ['try', 200, 'alive'],
])('with all down, whenAllDown: %s answers %i', async (whenAllDown, status, text) => {
  const backends = await startBackends(2, (request, response) => {
    response.writeHead(request.url === '/healthz' ? 500 : 200).end('alive');
  });
  const { url } = await serve({
    whenAllDown,
    healthCheck: { path: '/healthz' },
    upstreams: upstreamsOf(backends),
  });
  for (const answer of [await sendKey(url, 'k'), await send(url)]) {
    expect([answer.status, answer.text.trim()]).toEqual([status, text]);
  }
});
