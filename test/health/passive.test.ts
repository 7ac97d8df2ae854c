import { expect, test } from 'vitest';
import { startBackends } from '../support/backend.js';
import { until } from '../support/ringway.js';
import { supervise } from './supervise.js';

async function startPool(count: number, options: object) {
  const backends = await startBackends(count);
  const upstreams = backends.map(({ upstream }) => upstream);
  const pool = supervise();
  const reload = (changes: object = {}) =>
    pool.apply({ upstreams, healthCheck: false, ...options, ...changes });
  await reload();
  const states = () => pool.supervisor.reports().map(({ state }) => state);
  return { ...pool, backends, reload, states };
}

test('without an active check the time alone ends an ejection, and the next is longer', async () => {
  const pool = await startPool(2, { passiveHealth: { ejectFor: '100ms' } });
  pool.fail('b0');
  expect(pool.report('b0')).toMatchObject({ state: 'ejected', healthy: false, ejections: 1 });
  await until(() => pool.report('b0').healthy);
  expect(pool.report('b0').since).toBeGreaterThan(0);
  pool.fail('b0');
  expect(pool.report('b0').why).toBe('5 requests in a row failed; out for 200 ms');
  expect(pool.logs).toEqual(['backend ejected: b0', 'backend up: b0', 'backend ejected: b0']);
  expect(pool.updates.map(({ healthy }) => healthy)).toEqual([false, true, false]);
});

test('with an active check it takes a good probe as well', async () => {
  const healthCheck = { interval: '100ms', timeout: '10s', fall: 100 };
  const pool = await startPool(2, { healthCheck, passiveHealth: { ejectFor: '100ms' } });
  await pool.backends[0]?.stop();
  const ejectedAt = Date.now();
  pool.fail('b0');
  await until(() => (pool.report('b0').lastProbe?.at ?? 0) > ejectedAt + 300);
  expect(pool.report('b0').state).toBe('ejected');
  await pool.backends[0]?.start();
  await until(() => pool.report('b0').healthy);
});

test('never more than the set share is ejected, also after a reload', async () => {
  const pool = await startPool(5, { passiveHealth: { ejectFor: '1m' } });
  for (const id of pool.ids()) pool.fail(id);
  await pool.reload();
  expect(pool.states()).toEqual(['ejected', 'ejected', 'up', 'up', 'up']);
  await pool.reload({ passiveHealth: { maxEjected: '20%' } });
  expect(pool.states()).toEqual(['ejected', 'up', 'up', 'up', 'up']);
  await pool.reload({ passiveHealth: false });
  pool.fail('b1');
  expect(pool.states()).toEqual(['up', 'up', 'up', 'up', 'up']);
});

test('the last backend in service stays, unless the share is 100%', async () => {
  const pool = await startPool(2, { healthCheck: { interval: '100ms', timeout: '10s' } });
  await pool.backends[1]?.stop();
  await until(() => !pool.report('b1').healthy);
  pool.fail('b0');
  expect(pool.states()).toEqual(['up', 'down']);
  await pool.reload({ passiveHealth: { maxEjected: '100%' } });
  pool.fail('b0');
  expect(pool.states()).toEqual(['ejected', 'down']);
});

test('a late report about an earlier URL is ignored', async () => {
  const pool = await startPool(2, {});
  pool.supervisor.onEvent({ type: 'failing', backend: { ...pool.report('b0'), url: pool.report('b1').url } });
  expect(pool.states()).toEqual(['up', 'up']);
});
