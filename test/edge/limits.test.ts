import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { startBackend, startBackends } from '../support/backend.js';
import { send } from '../support/http.js';
import { exchange, head, lastRequest, openWire, parseMessage, startRawBackend } from '../support/raw.js';
import { startRingway, until } from '../support/ringway.js';
import { sharedProxy, untilIdle, untilMetric } from '../support/shared-proxy.js';
import { BY_KEY, barrier, sendKey, upstreamsOf } from '../support/traffic.js';
import { ask, openSocket, startSocketBackend } from '../support/websocket.js';

const serve = sharedProxy();
const GET = head('GET / HTTP/1.1', 'Host: a');
const withField = (size: number) => lastRequest('GET /', `X-Big: ${'b'.repeat(size)}`);

describe('sizes', () => {
  test('a head may have 64 KiB by default, then gets 431', async () => {
    const { port } = await serve({ upstreams: upstreamsOf(await startBackends(1)) });
    expect((await exchange(port, withField(63 * 1024))).status).toBe(200);
    expect((await exchange(port, withField(65 * 1024))).status).toBe(431);
  });

  test('headerSize sets that limit', async () => {
    const upstreams = upstreamsOf(await startBackends(1));
    const { port } = await startRingway({ limits: { headerSize: 8192 }, upstreams });
    expect((await exchange(port, withField(7000))).status).toBe(200);
    expect((await exchange(port, withField(9000))).status).toBe(431);
  });

  test.each([[[]], [['Expect: 100-continue']]])(
    'a length over bodySize gets 413 at once: %j',
    async (more) => {
      const backend = await startBackend('a');
      const { url, port } = await serve({ limits: { bodySize: 1000 }, upstreams: [backend.upstream] });
      const wire = openWire(port).write(lastRequest('POST /', 'Content-Length: 1001', ...more));
      expect(parseMessage(await wire.waitFor('\r\n\r\n')).status).toBe(413);
      expect(backend.requests).toEqual([]);
      expect((await send(url, { method: 'POST', body: 'x'.repeat(1000) })).status).toBe(200);
    },
  );

  test('chunks that outgrow bodySize get 413, and the backend no whole body', async () => {
    const backend = await startRawBackend('');
    const ringway = await serve({ limits: { bodySize: 1000 }, upstreams: [backend.upstream] });
    const chunk = `258\r\n${'x'.repeat(0x258)}\r\n`;
    const wire = openWire(ringway.port).write(lastRequest('POST /', 'Transfer-Encoding: chunked') + chunk);
    await until(() => backend.requests.length === 1);
    expect(parseMessage(await wire.write(`${chunk}0\r\n\r\n`).closed).status).toBe(413);
    expect(await backend.wires[0]?.closed).not.toMatch(/\r\n0\r\n\r\n$/);
    await untilIdle(ringway);
    await untilMetric(ringway, 'ringway_upstream_failures_total', 0);
  });
});

describe('counts', () => {
  test('a connection over the limit gets 503, until another leaves', async () => {
    const upstreams = upstreamsOf(await startBackends(1));
    const { port, url } = await startRingway({ limits: { connections: 2 }, upstreams });
    const wires = [openWire(port).write(GET), openWire(port).write(GET)];
    await Promise.all(wires.map((wire) => wire.waitFor('\r\n\r\nb0')));
    expect((await exchange(port, GET)).status).toBe(503);
    wires[0]?.end();
    await until(async () => (await send(url)).status === 200);
  });

  test.each([{}, false])('maxInFlight spills, then refuses, with boundedLoad %j', async (boundedLoad) => {
    const gate = barrier();
    const backends = await startBackends(2, gate.handler);
    const { url } = await serve({ ...BY_KEY, boundedLoad, maxInFlight: 2, upstreams: upstreamsOf(backends) });
    const held = Array.from({ length: 4 }, () => sendKey(`${url}/hold`, 'k'));
    await until(() => gate.held() === 4);
    expect(backends.map(({ requests }) => requests.length)).toEqual([2, 2]);
    for (const { status, text, headers } of [await sendKey(url, 'k'), await send(url)]) {
      expect([status, headers['retry-after']]).toEqual([503, '1']);
      expect(text).toContain('every backend is at its limit');
    }
    gate.release();
    await Promise.all(held);
    expect((await sendKey(url, 'k')).status).toBe(200);
  });
});

describe('a silent backend', () => {
  test('gets timeouts.connect to finish its TLS handshake', async () => {
    const backend = await startRawBackend('');
    const upstreams = [`https://127.0.0.1:${backend.port}`];
    const ringway = await serve({ timeouts: { connect: '200ms' }, upstreams });
    expect((await send(ringway.url)).status).toBe(504);
    await untilIdle(ringway);
  });

  test('gets timeouts.response to start its answer', async () => {
    const backend = await startRawBackend('');
    const ringway = await serve({ timeouts: { response: '200ms' }, upstreams: [backend.upstream] });
    const { status, text } = await send(ringway.url);
    expect([status, text.trim()]).toEqual([504, 'Gateway timeout: the backend timed out']);
    await backend.wires[0]?.closed;
    await untilIdle(ringway);
  });

  test.each([[[]], [['Trailer: X-Sum']]])('gets timeouts.response to read an upload: %j', async (more) => {
    const backend = await startRawBackend((wire) => wire.socket.pause());
    const ringway = await serve({ timeouts: { response: '200ms' }, upstreams: [backend.upstream] });
    const wire = openWire(ringway.port).write(lastRequest('POST /', 'Transfer-Encoding: chunked', ...more));
    wire.write('4000000\r\n').socket.write(Buffer.alloc(0x4000000));
    expect(parseMessage(await wire.waitFor('\r\n\r\n')).status).toBe(504);
    await untilIdle(ringway);
  });

  test('gets timeouts.idle between the parts of its answer', async () => {
    const backend = await startRawBackend(`${head('HTTP/1.1 200 OK', 'Content-Length: 10')}half`);
    const ringway = await serve({ timeouts: { idle: '200ms' }, upstreams: [backend.upstream] });
    expect(await exchange(ringway.port, GET)).toMatchObject({ status: 200, rest: 'half' });
    await untilIdle(ringway);
  });

  test('gets timeouts.idle in a tunnel', async () => {
    const upgrade = ['Connection: upgrade', 'Upgrade: websocket'];
    const backend = await startRawBackend(head('HTTP/1.1 101 Switching Protocols', ...upgrade));
    const ringway = await serve({ timeouts: { idle: '200ms' }, upstreams: [backend.upstream] });
    expect((await exchange(ringway.port, head('GET / HTTP/1.1', 'Host: a', ...upgrade))).status).toBe(101);
    await untilMetric(ringway, 'ringway_upstream_tunnels', 0);
  });
});

describe('a silent client', () => {
  test('gets headerTimeout to finish its head', async () => {
    const { port } = await serve({
      limits: { headerTimeout: '200ms' },
      upstreams: upstreamsOf(await startBackends(1)),
    });
    expect((await exchange(port, 'GET / HTTP/1.1\r\nHost: a\r\n')).status).toBe(408);
    expect(await openWire(port).closed).toMatch(/^(HTTP\/1\.1 408|$)/);
  });

  test('gets bodyTimeout between the parts of its upload', async () => {
    const upstreams = upstreamsOf(await startBackends(1));
    const ringway = await serve({ limits: { bodyTimeout: '200ms' }, upstreams });
    const answer = await exchange(ringway.port, `${lastRequest('POST /', 'Content-Length: 10')}half`);
    expect(answer.status).toBe(408);
    await untilIdle(ringway);
    await untilMetric(ringway, 'ringway_upstream_failures_total', 0);
  });

  test('gets timeouts.idle to go on reading', async () => {
    const backend = await startBackend('a', (_, response) => response.end(Buffer.alloc(64 * 2 ** 20)));
    const ringway = await serve({ timeouts: { idle: '300ms' }, upstreams: [backend.upstream] });
    openWire(ringway.port).write(GET).socket.pause();
    await until(() => backend.requests.length === 1);
    await untilIdle(ringway);
    await untilMetric(ringway, 'ringway_upstream_failures_total', 0);
  });

  test('gets keepAlive between requests, 75 s by default', async () => {
    const upstreams = upstreamsOf(await startBackends(1));
    const ringway = await serve({ upstreams });
    const answer = await send(ringway.url, { headers: { connection: 'keep-alive' } });
    expect(answer.headers['keep-alive']).toBe('timeout=75');
    await ringway.reload({ limits: { keepAlive: '200ms' }, upstreams });
    expect(await exchange(ringway.port, GET)).toMatchObject({ status: 200, rest: 'b0' });
  });
});

test('slow but steady traffic outlasts every timeout', async () => {
  const sockets = await startSocketBackend('a');
  const events = await startRawBackend(head('HTTP/1.1 200 OK', 'Content-Length: 10'));
  const { port, url } = await serve({
    limits: { headerTimeout: '1s', bodyTimeout: '1s', keepAlive: '1s' },
    timeouts: { response: '1s', idle: '1s' },
    routes: [{ name: 'events', path: '/events', upstreams: [events.upstream] }],
    upstreams: [sockets.upstream],
  });
  const upload = openWire(port).write(lastRequest('POST /', 'Content-Length: 10'));
  const download = openWire(port).write(lastRequest('GET /events'));
  await download.waitFor('\r\n\r\n');
  const { socket } = await openSocket(url);
  for (const digit of '0123456789') {
    await sleep(250);
    upload.write(digit);
    events.wires[0]?.write(digit);
    expect(await ask(socket, digit)).toBe(`a:${digit}`);
  }
  expect(parseMessage(await upload.closed)).toMatchObject({ status: 200, rest: 'a' });
  expect(parseMessage(await download.closed).rest).toBe('0123456789');
});

test("the client's timeouts do not run while it waits for the backend", async () => {
  const backend = await startBackend('a', (request, response) => {
    request.resume();
    setTimeout(() => response.end('late'), 2000);
  });
  const limits = { headerTimeout: '500ms', bodyTimeout: '500ms', keepAlive: '500ms' };
  const { url } = await serve({ limits, upstreams: [backend.upstream] });
  const answers = await Promise.all([send(url), send(url, { method: 'POST', body: 'done' })]);
  expect(answers.map(({ text }) => text)).toEqual(['late', 'late']);
});
