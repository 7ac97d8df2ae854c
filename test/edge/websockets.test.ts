import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { expect, test } from 'vitest';
import { send } from '../support/http.js';
import { head, openWire, parseMessage, startRawBackend } from '../support/raw.js';
import { until } from '../support/ringway.js';
import { sharedProxy, untilIdle, untilMetric } from '../support/shared-proxy.js';
import { BY_KEY, makeKeys, ringOf, upstreamsOf } from '../support/traffic.js';
import { ask, openSocket, startSocketBackend } from '../support/websocket.js';

const serve = sharedProxy();
const TUNNELS = 'ringway_upstream_tunnels';
const UPGRADE = ['Connection: Upgrade', 'Upgrade: websocket'];
const HANDSHAKE = head('GET / HTTP/1.1', 'Host: a', ...UPGRADE);
const SWITCHED = head('HTTP/1.1 101 Switching Protocols', ...UPGRADE);

test('the backend gets the fields and decides the handshake', async () => {
  const backend = await startSocketBackend('a', { handleProtocols: () => 'b', perMessageDeflate: true });
  backend.sockets.on('headers', (fields) => fields.push('Set-Cookie: x=1', 'Set-Cookie: y=2'));
  const { url } = await serve({ upstreams: [backend.upstream] });
  const headers = { cookie: 'session=1', authorization: 'Bearer t', host: 'app.test' };
  const { socket, handshake } = await openSocket(`${url}/caf%E9?room=1`, { headers }, ['a', 'b']);
  expect([socket.protocol, socket.extensions]).toEqual(['b', 'permessage-deflate']);
  expect(handshake.headers['set-cookie']).toEqual(['x=1', 'y=2']);
  expect(backend.handshakes[0]?.url).toBe('/caf%E9?room=1');
  expect(backend.handshakes[0]?.headers).toMatchObject({ ...headers, 'x-forwarded-for': '127.0.0.1' });
  expect(await ask(socket, 'hi')).toBe('a:hi');
});

test('large messages, pings and close codes pass', async () => {
  const backend = await startSocketBackend('a');
  const { url } = await serve({ upstreams: [backend.upstream] });
  const { socket } = await openSocket(url);
  const data = randomBytes(4_000_000);
  socket.send(data);
  expect(data.equals((await once(socket, 'message'))[0])).toBe(true);
  socket.ping('there?');
  expect(String((await once(socket, 'pong'))[0])).toBe('there?');
  for (const peer of backend.sockets.clients) peer.close(4001, 'bye');
  expect((await once(socket, 'close')).map(String)).toEqual(['4001', 'bye']);
});

test('a socket goes to the owner of its key, or past a stopped owner', async () => {
  const backends = await Promise.all(['a', 'b', 'c'].map((id) => startSocketBackend(id)));
  const { url } = await serve({ ...BY_KEY, upstreams: upstreamsOf(backends) });
  const ring = ringOf(backends);
  const reach = async (key: string) => ask((await openSocket(url, { headers: { 'x-key': key } })).socket, '');
  for (const key of makeKeys(12)) expect(await reach(key)).toBe(`${ring.owner(key)}:`);
  await backends[0]?.stop();
  expect(await reach(ring.keyFor('a', 'c'))).toBe('c:');
});

test('a refused handshake is relayed, and opens no tunnel', async () => {
  const refusal = head('HTTP/1.1 401 Who', 'WWW-Authenticate: Basic', 'Content-Length: 6');
  const backend = await startRawBackend(`${refusal}denied`);
  const ringway = await serve({ upstreams: [backend.upstream] });
  const answer = await send(ringway.url, { headers: { connection: 'upgrade', upgrade: 'websocket' } });
  expect(answer).toMatchObject({ status: 401, text: 'denied', headers: { 'www-authenticate': 'Basic' } });
  await untilIdle(ringway);
  await untilMetric(ringway, TUNNELS, 0);
});

test('bytes sent behind a handshake do not reach a backend that refuses it', async () => {
  const backend = await startRawBackend(`${head('HTTP/1.1 403 No', 'Content-Length: 6')}denied`);
  const ringway = await serve({ upstreams: [backend.upstream] });
  await openWire(ringway.port).write(`${HANDSHAKE}early bytes`).waitFor('denied');
  await untilIdle(ringway);
  expect(backend.wires[0]?.received).not.toContain('early bytes');
});

test('a handshake that no backend takes gets 502', async () => {
  const backend = await startSocketBackend('a');
  const { url } = await serve({ upstreams: [backend.upstream] });
  await backend.stop();
  await expect(openSocket(url)).rejects.toThrow('502');
});

test('bytes in the same packet as either handshake are kept', async () => {
  const backend = await startRawBackend(`${SWITCHED}from backend`);
  const { port } = await serve({ upstreams: [backend.upstream] });
  const text = await openWire(port).write(`${HANDSHAKE}from client`).waitFor('from backend');
  expect(parseMessage(text)).toMatchObject({ status: 101, rest: 'from backend' });
  expect(await backend.wires[0]?.waitFor('from client')).toMatch(/\r\n\r\nfrom client$/);
});

test('another protocol is tunnelled too, and a half-close lets the answer through', async () => {
  const upgrade = ['Connection: Upgrade', 'Upgrade: tcp'];
  const backend = await startRawBackend((wire) => {
    wire.socket.allowHalfOpen = true;
    wire.write(head('HTTP/1.1 101 UPGRADED', ...upgrade)).socket.on('end', () => wire.end('last words'));
  });
  const { port } = await serve({ upstreams: [backend.upstream] });
  const wire = openWire(port).write(head('GET /attach HTTP/1.1', 'Host: a', ...upgrade));
  expect(parseMessage(await wire.waitFor('\r\n\r\n')).values('upgrade')).toEqual(['tcp']);
  expect(parseMessage(await wire.end().closed).rest).toBe('last words');
});

test.each(['client', 'backend'])('a tunnel is not load, and a reset by the %s ends it', async (side) => {
  const backend = await startRawBackend(SWITCHED);
  const ringway = await serve({ maxInFlight: 1, upstreams: [backend.upstream] });
  const clients = [];
  for (let count = 0; count < 3; count++) {
    const wire = openWire(ringway.port).write(HANDSHAKE);
    await wire.waitFor(' 101 ');
    clients.push(wire);
  }
  await untilMetric(ringway, TUNNELS, 3);
  await untilIdle(ringway);
  for (const wire of side === 'client' ? clients : backend.wires) wire.socket.resetAndDestroy();
  await Promise.all([...clients, ...backend.wires].map((wire) => wire.closed));
  await untilMetric(ringway, TUNNELS, 0);
});

test.each(['destroy', 'resetAndDestroy'] as const)('a client may %s during the handshake', async (leave) => {
  const backend = await startRawBackend(() => {});
  const ringway = await serve({ upstreams: [backend.upstream] });
  const wire = openWire(ringway.port).write(HANDSHAKE);
  await until(() => backend.requests.length === 1);
  wire.socket[leave]();
  await untilIdle(ringway);
  await backend.wires[0]?.closed;
});

test('a socket stays open through reloads, even one that removes its backend', async () => {
  const [old, next] = [await startSocketBackend('old'), await startSocketBackend('next')];
  const ringway = await serve({ upstreams: [old.upstream] });
  const { socket } = await openSocket(ringway.url);
  for (const upstreams of [[old.upstream, next.upstream], [next.upstream]]) {
    await ringway.reload({ upstreams });
    expect(await ask(socket, 'hi')).toBe('old:hi');
  }
});
