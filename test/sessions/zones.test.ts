import { describe, expect, test } from 'vitest';
import { startBackend, startBackends } from '../support/backend.js';
import { send } from '../support/http.js';
import { runCli, until } from '../support/ringway.js';
import { sharedProxy, untilHealth } from '../support/shared-proxy.js';
import {
  BY_KEY,
  barrier,
  makeKeys,
  QUICK_PROBES,
  ringOf,
  sendKey,
  upstreamsOf,
  whoServes,
} from '../support/traffic.js';
import { Session, STICKY } from './session.js';

const serve = sharedProxy(BY_KEY);
const keys = makeKeys(60);

test('failover follows the list of locate --replicas, which takes distinct zones first', async () => {
  const backends = await startBackends(6);
  const zoneOf = (id: string) => `zone-${Number(id.slice(1)) % 3}`;
  const ringway = await serve({
    ...QUICK_PROBES,
    hash: { ...BY_KEY.hash, spreadZones: true },
    upstreams: backends.map(({ id, url }) => ({ id, url, zone: zoneOf(id) })),
  });
  const { stdout } = await runCli(['locate', '--config', ringway.file, '--replicas', '6', ...keys]);
  const lists = stdout
    .trim()
    .split('\n')
    .map((line) => line.match(/\bb\d\b/g) ?? []);
  expect(lists.map((list) => new Set(list.slice(0, 3).map(zoneOf)).size)).toEqual(keys.map(() => 3));
  expect(lists.map((list) => list[0])).toEqual(keys.map(ringOf(backends).owner));

  const down = new Set<string>();
  for (const backend of backends.slice(0, 5)) {
    await backend.stop();
    down.add(backend.id);
    await untilHealth(ringway, backend.id, false);
    expect(await whoServes(ringway.url, keys)).toEqual(lists.map((list) => list.find((id) => !down.has(id))));
  }
});

describe('a backup', () => {
  async function withBackup(config: object, handler?: Parameters<typeof startBackends>[1]) {
    const [backends, spare] = [await startBackends(2, handler), await startBackend('spare')];
    const upstreams = [{ ...spare.upstream, backup: true }, ...upstreamsOf(backends)];
    return { backends, spare, ringway: await serve({ ...config, upstreams }) };
  }

  test('serves only while all the others are down', async () => {
    const { backends, spare, ringway } = await withBackup(QUICK_PROBES);
    expect(await whoServes(ringway.url, keys)).toEqual(keys.map(ringOf(backends).owner));
    for (const backend of backends) {
      await Promise.all([whoServes(ringway.url, keys), send(ringway.url), send(ringway.url)]);
      expect(spare.requests).toEqual([]);
      await backend.stop();
      await untilHealth(ringway, backend.id, false);
    }
    expect([(await sendKey(ringway.url, 'k')).text, (await send(ringway.url)).text]).toEqual([
      'spare',
      'spare',
    ]);
    await backends[0]?.start();
    await untilHealth(ringway, 'b0', true);
    expect(new Set(await whoServes(ringway.url, keys))).toEqual(new Set(['b0']));
  });

  test('takes a request that all the others refused, before a probe has noticed', async () => {
    const { backends, ringway } = await withBackup({});
    await Promise.all(backends.map((backend) => backend.stop()));
    expect((await sendKey(ringway.url, 'k')).text).toBe('spare');
  });

  test('takes no overflow', async () => {
    const gate = barrier();
    const { ringway } = await withBackup({ maxInFlight: 1 }, gate.handler);
    const held = [1, 2].map(() => sendKey(`${ringway.url}/hold`, 'k'));
    await until(() => gate.held() === 2);
    expect((await sendKey(ringway.url, 'k')).status).toBe(503);
    gate.release();
    await Promise.all(held);
  });

  test('gives its sessions back when another backend recovers', async () => {
    const { backends, ringway } = await withBackup({ ...STICKY, ...QUICK_PROBES });
    await Promise.all(backends.map((backend) => backend.stop()));
    for (const { id } of backends) await untilHealth(ringway, id, false);
    const session = new Session('k');
    expect((await session.visit(ringway.url)).text).toBe('spare');
    await backends[0]?.start();
    await untilHealth(ringway, 'b0', true);
    expect((await session.visit(ringway.url)).text).toBe('b0');
  });
});
