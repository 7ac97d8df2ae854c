import { expect, test } from 'vitest';
import { startBackends } from '../support/backend.js';
import { send } from '../support/http.js';
import { until } from '../support/ringway.js';
import { sharedProxy, untilMetric } from '../support/shared-proxy.js';
import { BY_KEY, barrier, makeKeys, ringOf, sendKey, upstreamsOf, whoServes } from '../support/traffic.js';
import { ask, openSocket, startSocketBackend } from '../support/websocket.js';
import { Session, STICKY, visitAll } from './session.js';

const serve = sharedProxy(BY_KEY);
const drainFirst = ([first, ...rest]: object[]) => [{ ...first, drain: true }, ...rest];

test('a draining backend gets no keys, no other key moves, and undoing it brings them back', async () => {
  const backends = await startBackends(4);
  const [ring, keys, upstreams] = [ringOf(backends), makeKeys(100), upstreamsOf(backends)];
  const ringway = await serve({ upstreams: drainFirst(upstreams) });
  expect(await whoServes(ringway.url, keys)).toEqual(
    keys.map((key) => ring.order(key).find((id) => id !== 'b0')),
  );
  for (let count = 0; count < 8; count++) await send(ringway.url);
  expect(backends[0]?.requests).toEqual([]);
  await ringway.reload({ upstreams });
  expect(await whoServes(ringway.url, keys)).toEqual(keys.map(ring.owner));
});

test('pinned sessions go on', async () => {
  const upstreams = upstreamsOf(await startBackends(3));
  const ringway = await serve({ ...STICKY, upstreams });
  const sessions = makeKeys(40).map((key) => new Session(key));
  const homes = await visitAll(ringway.url, sessions);
  expect(homes).toContain('b0');
  await ringway.reload({ ...STICKY, upstreams: drainFirst(upstreams) });
  expect(await visitAll(ringway.url, sessions)).toEqual(homes);
  expect(await whoServes(ringway.url, makeKeys(40))).not.toContain('b0');
});

test('a running request finishes', async () => {
  const gate = barrier();
  const backends = await startBackends(2, gate.handler);
  const ringway = await serve({ upstreams: upstreamsOf(backends) });
  const held = sendKey(`${ringway.url}/hold`, ringOf(backends).keyFor('b0'));
  await until(() => gate.held() === 1);
  await ringway.reload({ upstreams: drainFirst(upstreamsOf(backends)) });
  await untilMetric(ringway, 'ringway_upstream_in_flight', 1, { upstream: 'b0' });
  gate.release();
  expect((await held).text).toBe('released');
});

test('a WebSocket goes on, and a metric shows when the backend has gone quiet', async () => {
  const backends = [await startSocketBackend('a'), await startSocketBackend('b')];
  const ringway = await serve({ upstreams: upstreamsOf(backends) });
  const { socket } = await openSocket(ringway.url, { headers: { 'x-key': ringOf(backends).keyFor('a') } });
  await ringway.reload({ upstreams: drainFirst(upstreamsOf(backends)) });
  expect(await ask(socket, 'hi')).toBe('a:hi');
  await untilMetric(ringway, 'ringway_upstream_idle_seconds', 0, { upstream: 'a' });
  socket.close();
  await until(async () => (await ringway.metric('ringway_upstream_idle_seconds', { upstream: 'a' })) > 0);
});
