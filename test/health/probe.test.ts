import { once } from 'node:events';
import { createServer as createHttpsServer, type ServerOptions } from 'node:https';
import { type AddressInfo, createServer, type Server } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { expect, test } from 'vitest';
import type { PoolConfig } from '../../src/config/schema.js';
import { type HealthCheck, type ProbeResult, Prober } from '../../src/health/probe.js';
import { startBackend } from '../support/backend.js';
import { ca, client, loopback, named } from '../support/certificates.js';
import { afterTest } from '../support/cleanup.js';

function probe(
  { url, name }: { url: string; name?: string },
  check: Partial<HealthCheck> = {},
  tls: PoolConfig['upstreamTls'] = {},
): Promise<ProbeResult> {
  const defaults = { path: '/healthz', headers: {}, interval: 1000, timeout: 10_000, rise: 1, fall: 1 };
  const prober = new Prober({ ...defaults, statuses: [[200, 399]], drainStatuses: [], ...check }, tls);
  return new Promise((resolve) => prober.probe({ url, name }, resolve));
}

async function listen(server: Server): Promise<number> {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  afterTest(() => void server.close());
  return (server.address() as AddressInfo).port;
}

async function startTls(options: ServerOptions) {
  const seen: { host: unknown; servername: unknown }[] = [];
  const server = createHttpsServer(options, (request, response) => {
    seen.push({ host: request.headers.host, servername: (request.socket as TLSSocket).servername });
    response.end();
  });
  const port = await listen(server);
  return { url: `https://127.0.0.1:${port}`, port, seen };
}

test('sends the path, host and headers', async () => {
  const backend = await startBackend('a');
  const headers = { 'X-Token': 't', 'User-Agent': 'mine' };
  const result = await probe(backend, { path: '/up?deep=1', host: 'shop.example', headers });
  expect(result).toMatchObject({ ok: true, detail: 'status 200' });
  expect(backend.requests).toMatchObject([
    {
      method: 'GET',
      url: '/up?deep=1',
      headers: { host: 'shop.example', 'x-token': 't', 'user-agent': 'mine' },
    },
  ]);
});

test('judges by the accepted statuses', async () => {
  const backend = await startBackend('a', (_request, response) => response.writeHead(401).end());
  expect(await probe(backend)).toMatchObject({ ok: false, detail: 'status 401' });
  expect(await probe(backend, { statuses: [[401, 401]] })).toMatchObject({ ok: true });
});

test('without a path it only connects', async () => {
  const backend = await startBackend('a');
  expect(await probe(backend, { path: undefined })).toMatchObject({ ok: true, detail: 'connected' });
  expect(backend.requests).toEqual([]);
  await backend.stop();
  expect(await probe(backend, { path: undefined })).toMatchObject({
    ok: false,
    detail: 'connection refused',
  });
});

test('a silent backend times out, and its connection is closed', async () => {
  const server = createServer((socket) => socket.resume());
  const closed = once(server, 'connection').then(([socket]) => once(socket, 'close'));
  const result = await probe({ url: `http://127.0.0.1:${await listen(server)}` }, { timeout: 200 });
  expect(result).toMatchObject({ ok: false, detail: 'timed out after 200 ms' });
  await closed;
});

test('a large body is not read to its end', async () => {
  const backend = await startBackend('a', (_request, response) => response.write(Buffer.alloc(200_000)));
  expect(await probe(backend)).toMatchObject({ ok: true });
});

test.each([
  ['SSH-2.0-secret\r\n', 'the answer is not valid HTTP'],
  ['', 'connection reset'],
  ['HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf', 'connection reset'],
])('the answer %j fails', async (answer, detail) => {
  const port = await listen(createServer((socket) => socket.once('data', () => socket.end(answer))));
  expect(await probe({ url: `http://127.0.0.1:${port}` })).toMatchObject({ ok: false, detail });
});

test('a body that ends with the connection passes', async () => {
  const answer = 'HTTP/1.0 200 OK\r\n\r\nfine';
  const port = await listen(createServer((socket) => socket.once('data', () => socket.end(answer))));
  expect(await probe({ url: `http://127.0.0.1:${port}` })).toMatchObject({ ok: true });
});

test('verifies the certificate', async () => {
  const backend = await startTls(loopback);
  expect(await probe(backend, {}, { ca })).toMatchObject({ ok: true });
  expect(await probe(backend)).toMatchObject({ ok: false, detail: expect.stringMatching(/^TLS failed/) });
});

test("verifies the backend's own name, whatever the Host header", async () => {
  const { url, port, seen } = await startTls(named);
  expect(await probe({ url }, { host: 'backend.test' }, { ca })).toMatchObject({ ok: false });
  await probe({ url, name: 'backend.test' }, {}, { ca });
  await probe({ url, name: 'other.test' }, { host: 'shop.example' }, { ca, serverName: 'backend.test' });
  expect(seen).toEqual([
    { host: `backend.test:${port}`, servername: 'backend.test' },
    { host: 'shop.example', servername: 'backend.test' },
  ]);
});

test('presents the client certificate', async () => {
  const backend = await startTls({ ...loopback, ca, requestCert: true });
  expect(await probe(backend, {}, { ca })).toMatchObject({ ok: false });
  expect(await probe(backend, {}, { ca, ...client })).toMatchObject({ ok: true });
});

test('a probe can go to another port, and look for text in the body', async () => {
  const status = await startBackend('status', (_request, response) => {
    response.write('state: rea');
    setImmediate(() => response.end('dy'));
  });
  const backend = await startBackend('a');
  expect(await probe(backend, { port: status.port, body: 'ready' })).toMatchObject({ ok: true });
  expect(backend.requests).toEqual([]);
  expect(await probe(backend, { body: 'ready' })).toMatchObject({
    ok: false,
    detail: expect.stringContaining('healthCheck.body'),
  });
  expect(await probe(backend, { body: 'ready', drainStatuses: [[200, 200]] })).toMatchObject({
    ok: true,
    draining: true,
  });
});
