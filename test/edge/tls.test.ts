import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type ConnectionOptions, connect, type TLSSocket } from 'node:tls';
import { expect, test } from 'vitest';
import { startBackend } from '../support/backend.js';
import { ca, loopback, renewed } from '../support/certificates.js';
import { afterTest } from '../support/cleanup.js';
import { head, lastRequest, openWire, parseMessage, Wire } from '../support/raw.js';
import { startRingway, until } from '../support/ringway.js';
import { sharedProxy } from '../support/shared-proxy.js';
import { echo } from '../support/traffic.js';
import { ask, openSocket, startSocketBackend } from '../support/websocket.js';

const TLS = { tls: { cert: 'cert.pem', key: 'key.pem' } };
const files = { 'cert.pem': loopback.cert, 'key.pem': loopback.key };
const serve = sharedProxy(TLS, { files });

async function handshake(port: number, options: ConnectionOptions = {}): Promise<TLSSocket> {
  const socket = connect({ port, host: '127.0.0.1', ca, ...options });
  afterTest(() => socket.destroy());
  await once(socket, 'secureConnect');
  return socket;
}

async function overTls(port: number, text: string, options?: ConnectionOptions) {
  return parseMessage(await new Wire(await handshake(port, options)).write(text).closed);
}

test('ALPN prefers HTTP/2', async () => {
  const { port } = await serve({ upstreams: [(await startBackend('a')).upstream] });
  expect((await handshake(port, { ALPNProtocols: ['http/1.1', 'h2'] })).alpnProtocol).toBe('h2');
});

test.each([{ ALPNProtocols: ['http/1.1'] }, {}])('HTTP/1.1 is served with %j', async (options) => {
  const backend = await startBackend('a');
  const { port } = await serve({ upstreams: [backend.upstream] });
  expect(await overTls(port, lastRequest('GET /caf%E9'), options)).toMatchObject({ status: 200, rest: 'a' });
  expect(backend.requests[0]?.headers['x-forwarded-proto']).toBe('https');
});

test('HTTP/1.1 has the same limits as without TLS', async () => {
  const limits = { headerTimeout: '1s', keepAlive: '200ms' };
  const { port } = await serve({ limits, upstreams: [(await startBackend('a')).upstream] });
  const requests = [
    lastRequest('GET /', `Cookie: ${'c'.repeat(60_000)}`),
    lastRequest('GET /', `Cookie: ${'c'.repeat(70_000)}`),
    lastRequest('GET /', 'Host: second'),
    head('GET / HTTP/1.1', 'Connection: close'),
    'GET / HTTP/1.1\r\n',
    head('GET /kept-alive HTTP/1.1', 'Host: a'),
  ];
  const answers = await Promise.all(requests.map((text) => overTls(port, text)));
  expect(answers.map(({ status }) => status)).toEqual([200, 431, 400, 400, 408, 200]);
});

test('a WebSocket works', async () => {
  const { port } = await serve({ upstreams: [(await startSocketBackend('a')).upstream] });
  const { socket } = await openSocket(`https://127.0.0.1:${port}`, { ca });
  expect(await ask(socket, 'hi')).toBe('a:hi');
});

test('Upgrade: h2c on a POST is served as an ordinary request', async () => {
  const { port } = await serve({ upstreams: [(await startBackend('a', echo)).upstream] });
  const start = lastRequest('POST /', 'Connection: upgrade', 'Upgrade: h2c', 'Content-Length: 5');
  expect((await overTls(port, `${start}hello`)).rest).toContain('hello');
});

test('a pin is Secure', async () => {
  const sticky = { secret: 'sixteen characters or more' };
  const { port } = await serve({ sticky, upstreams: [(await startBackend('a')).upstream] });
  expect((await overTls(port, lastRequest('GET /'))).values('set-cookie')[0]).toMatch(/; Secure/);
});

test('plain HTTP on the TLS port reaches no backend', async () => {
  const backend = await startBackend('a');
  const { port } = await serve({ upstreams: [backend.upstream] });
  await openWire(port).write(lastRequest('GET /plain')).closed;
  await overTls(port, lastRequest('GET /secure'));
  expect(backend.requests.map(({ url }) => url)).toEqual(['/secure']);
});

test('a client that never starts its handshake is closed after headerTimeout', async () => {
  const upstreams = [(await startBackend('a')).upstream];
  const { port } = await startRingway({ ...TLS, limits: { headerTimeout: '200ms' }, upstreams }, { files });
  expect(await openWire(port).closed).toBe('');
});

test('a renewed certificate applies once its key matches, and open connections go on', async () => {
  const ringway = await startRingway({ ...TLS, upstreams: [(await startBackend('a')).upstream] }, { files });
  const served = async () => (await handshake(ringway.port)).getPeerCertificate().subject.CN;
  const open = new Wire(await handshake(ringway.port));

  writeFileSync(join(ringway.dir, 'cert.pem'), renewed.cert);
  await ringway.waitForLog('config rejected');
  expect(await served()).toBe('loopback');

  writeFileSync(join(ringway.dir, 'key.pem'), renewed.key);
  await until(async () => (await served()) === 'renewed');
  expect(parseMessage(await open.write(lastRequest('GET /')).closed).status).toBe(200);
  expect((await handshake(ringway.port, { ALPNProtocols: ['h2'] })).alpnProtocol).toBe('h2');
});
