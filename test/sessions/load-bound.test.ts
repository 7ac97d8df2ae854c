import { expect, test } from 'vitest';
import { startBackends } from '../support/backend.js';
import { type SendOptions, send } from '../support/http.js';
import { until } from '../support/ringway.js';
import { sharedProxy, untilIdle, untilMetric } from '../support/shared-proxy.js';
import { BY_KEY, barrier, makeKeys, ringOf, sendKey, upstreamsOf } from '../support/traffic.js';
import { pinOf, STICKY } from './session.js';

const serve = sharedProxy({ ...BY_KEY, headers: { upstream: 'x-backend' } });

/** Four backends that hold requests, so that the load is exactly what the test has sent. */
async function pool(config: object = {}, weights = [1, 1, 1, 1]) {
  const gate = barrier();
  const backends = await startBackends(4, gate.handler);
  const upstreams = upstreamsOf(backends).map((upstream, index) => ({ ...upstream, weight: weights[index] }));
  const ringway = await serve({ ...config, upstreams });
  const ring = ringOf(backends);
  const held: Promise<unknown>[] = [];
  return {
    ringway,
    ring,
    upstreams,
    hot: ring.keyFor('b0', 'b1', 'b2'),
    /** Gives each backend's load afterwards. */
    async hold(count: number, headers: SendOptions['headers']): Promise<number[]> {
      for (let sent = 0; sent < count; sent++) held.push(send(`${ringway.url}/hold`, { headers }));
      await until(() => gate.held() === held.length);
      return backends.map(({ requests }) => requests.filter(({ url }) => url === '/hold').length);
    },
    where: async (key: string) => (await sendKey(ringway.url, key)).headers['x-backend'],
    async release(): Promise<void> {
      gate.release();
      await Promise.all(held);
      await untilIdle(ringway);
    },
  };
}

test('six parallel requests with one key stay on the owner of an idle pool', async () => {
  const { hold, hot, release } = await pool();
  expect(await hold(6, { 'x-key': hot })).toEqual([6, 0, 0, 0]);
  await release();
});

test('a hot key spills down its list, its neighbours stay, and it comes home', async () => {
  const { ringway, ring, hold, hot, where, release } = await pool();
  expect(await hold(40, { 'x-key': hot })).toEqual([16, 16, 8, 0]);
  for (const key of makeKeys(20, 'calm')) expect(await where(key)).toBe(ring.owner(key));
  await release();
  await untilMetric(ringway, 'ringway_spills_total', 24);
  expect(await where(hot)).toBe('b0');
});

test('many keys of one owner spill only at its limit', async () => {
  const { ring, hold, release } = await pool({ boundedLoad: { slack: 4 } });
  const owned = makeKeys(200).filter((key) => ring.owner(key) === 'b0');
  let loads: number[] = [];
  for (const key of owned.slice(0, 16)) loads = await hold(1, { 'x-key': key });
  expect(loads[0]).toBe(16 / 4 + 4);
  await release();
});

test('slack: 0 keeps every backend within the factor', async () => {
  const { hold, hot, release } = await pool({ boundedLoad: { factor: 1.25, slack: 0, hotKey: 1000 } });
  expect(await hold(80, { 'x-key': hot })).toEqual([25, 25, 25, 5]);
  await release();
});

test('boundedLoad: false never spills', async () => {
  const { hold, hot, release } = await pool({ boundedLoad: false });
  expect(await hold(80, { 'x-key': hot })).toEqual([80, 0, 0, 0]);
  await release();
});

test('a pinned request never spills, while new sessions go round the load', async () => {
  const { ringway, hold, hot, where, release } = await pool(STICKY);
  const cookie = pinOf(await sendKey(ringway.url, hot));
  expect(await hold(80, { 'x-key': hot, cookie })).toEqual([80, 0, 0, 0]);
  expect(await where(hot)).toBe('b1');
  await release();
});

test('a pinned request over maxInFlight is refused rather than moved', async () => {
  const { ringway, hold, hot, release } = await pool({ ...STICKY, maxInFlight: 2 });
  const cookie = pinOf(await sendKey(ringway.url, hot));
  await hold(2, { cookie });
  const answer = await send(ringway.url, { headers: { cookie } });
  expect([answer.status, answer.headers['retry-after'], pinOf(answer)]).toEqual([503, '1', undefined]);
  await release();
});

test('requests with no key fill the backends by weight', async () => {
  const { hold, release } = await pool({}, [1, 1, 2, 4]);
  expect(await hold(40, {})).toEqual([5, 5, 10, 20]);
  await release();
});

test('load outlives a reload', async () => {
  const { ringway, upstreams, hold, hot, where, release } = await pool();
  await hold(16, { 'x-key': hot });
  await ringway.reload({ upstreams: upstreams.toReversed() });
  expect(await where(hot)).toBe('b1');
  await release();
});
