import { expect, test } from 'vitest';
import { startBackends } from '../support/backend.js';
import { startRingway, until } from '../support/ringway.js';
import { untilHealth } from '../support/shared-proxy.js';
import {
  BY_KEY,
  makeKeys,
  QUICK_PROBES,
  ringOf,
  sendKey,
  upstreamsOf,
  whoServes,
} from '../support/traffic.js';

const keys = makeKeys(120);
const SLOW = { ...BY_KEY, ...QUICK_PROBES, slowStart: '1h' };

test('it does not apply at start-up, or to backends that a reload keeps', async () => {
  const backends = await startBackends(3);
  const owners = keys.map(ringOf(backends).owner);
  const ringway = await startRingway({ ...SLOW, upstreams: upstreamsOf(backends) });
  expect(await whoServes(ringway.url, keys)).toEqual(owners);
  await ringway.reload({ ...SLOW, upstreams: upstreamsOf(backends).toReversed() });
  expect(await whoServes(ringway.url, keys)).toEqual(owners);
});

test('a new backend takes its keys gradually, and each key moves once', async () => {
  const backends = await startBackends(3);
  const config = { ...SLOW, slowStart: '4s' };
  const [before, after] = [backends.slice(0, 2), backends].map((pool) => keys.map(ringOf(pool).owner));
  const ringway = await startRingway({ ...config, upstreams: upstreamsOf(backends.slice(0, 2)) });
  const rounds = [await whoServes(ringway.url, keys)];
  await ringway.reload({ ...config, upstreams: upstreamsOf(backends) });
  await until(async () => {
    rounds.push(await whoServes(ringway.url, keys));
    return String(rounds.at(-1)) === String(after);
  });

  for (const index of keys.keys()) {
    const stops = rounds.map((round) => round[index]).filter((id, at, all) => id !== all[at - 1]);
    expect(stops).toEqual([...new Set([before?.[index], after?.[index]])]);
  }
  const taken = new Set(rounds.map((round) => round.filter((id) => id === 'b2').length));
  expect(taken.size).toBeGreaterThan(3);
});

test('a recovered backend starts slowly too, but serves when it is the only one left', async () => {
  const backends = await startBackends(2);
  const ringway = await startRingway({ ...SLOW, handoff: true, upstreams: upstreamsOf(backends) });
  await backends[0]?.stop();
  await untilHealth(ringway, 'b0', false);
  await backends[0]?.start();
  await untilHealth(ringway, 'b0', true);
  expect((await whoServes(ringway.url, keys)).filter((id) => id === 'b0').length).toBeLessThan(5);
  await sendKey(ringway.url, ringOf(backends).keyFor('b0'));
  expect(backends[1]?.requests.at(-1)?.headers).toMatchObject({
    'ringway-owner': 'b0',
    'ringway-reason': 'warming',
  });

  await backends[1]?.stop();
  await untilHealth(ringway, 'b1', false);
  expect(new Set(await whoServes(ringway.url, keys))).toEqual(new Set(['b0']));
});
