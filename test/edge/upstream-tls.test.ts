import { once } from 'node:events';
import { createServer, type ServerOptions } from 'node:https';
import type { AddressInfo } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { expect, test } from 'vitest';
import { WebSocketServer } from 'ws';
import { ca, client, loopback, named } from '../support/certificates.js';
import { afterTest } from '../support/cleanup.js';
import { send } from '../support/http.js';
import { sharedProxy } from '../support/shared-proxy.js';
import { BY_KEY, ringOf, sendKey, upstreamsOf } from '../support/traffic.js';
import { ask, openSocket } from '../support/websocket.js';

const serve = sharedProxy(
  {},
  { files: { 'ca.pem': ca, 'client.pem': client.cert, 'client.key': client.key } },
);
const TRUST = { ca: 'ca.pem' };

/** Answers with what it saw of the handshake. */
async function startSecureBackend(options: ServerOptions, id = 'secure') {
  const server = createServer(options, (request, response) => {
    const socket = request.socket as TLSSocket;
    const peer = socket.getPeerCertificate().subject?.CN;
    response.end(JSON.stringify({ id, host: request.headers.host, sni: socket.servername, peer }));
  });
  afterTest(() => server.close().closeAllConnections());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  return { server, port, upstream: { id, url: `https://127.0.0.1:${port}` } };
}

test.each([
  ['127.0.0.1', false],
  ['localhost', 'localhost'],
])("the backend's own name %s is verified, whatever the Host", async (name, sni) => {
  const { port } = await startSecureBackend(loopback);
  const { url } = await serve({ upstreamTls: TRUST, upstreams: [`https://${name}:${port}`] });
  for (const host of ['shop.example', 'other.example']) {
    expect(JSON.parse((await send(url, { headers: { host } })).text)).toMatchObject({ host, sni });
  }
});

test.each([
  ['an unknown CA', loopback, {}],
  ["another name, even the client's Host", named, TRUST],
  ['a name other than serverName', loopback, { ...TRUST, serverName: 'backend.test' }],
])('a certificate of %s gets 502', async (_, pair, upstreamTls) => {
  const { url } = await serve({ upstreamTls, upstreams: [(await startSecureBackend(pair)).upstream] });
  const { status, text } = await send(url, { headers: { host: 'backend.test' } });
  expect(status).toBe(502);
  expect(text).toContain('TLS');
  expect(text).not.toMatch(/127\.0\.0\.1|backend\.test/);
});

test('serverName is sent and verified', async () => {
  const upstreams = [(await startSecureBackend(named)).upstream];
  const { url } = await serve({ upstreamTls: { ...TRUST, serverName: 'backend.test' }, upstreams });
  expect(JSON.parse((await send(url)).text).sni).toBe('backend.test');
});

test('a client certificate is presented, from the reload that adds it', async () => {
  const upstreams = [(await startSecureBackend({ ...loopback, ca, requestCert: true })).upstream];
  const ringway = await serve({ upstreamTls: TRUST, upstreams });
  expect((await send(ringway.url)).status).toBe(502);
  await ringway.reload({ upstreamTls: { ...TRUST, cert: 'client.pem', key: 'client.key' }, upstreams });
  expect(JSON.parse((await send(ringway.url)).text).peer).toBe('client');
});

test('a POST goes past a backend whose certificate is wrong', async () => {
  const backends = [await startSecureBackend(named, 'wrong'), await startSecureBackend(loopback, 'right')];
  const { url } = await serve({ ...BY_KEY, upstreamTls: TRUST, upstreams: upstreamsOf(backends) });
  const answer = await sendKey(url, ringOf(backends).keyFor('wrong'), { method: 'POST', body: 'pay' });
  expect(JSON.parse(answer.text).id).toBe('right');
});

test('a WebSocket works', async () => {
  const { server, upstream } = await startSecureBackend(loopback);
  new WebSocketServer({ server }).on('connection', (peer) => peer.on('message', (data) => peer.send(data)));
  const { url } = await serve({ upstreamTls: TRUST, upstreams: [upstream] });
  expect(await ask((await openSocket(url)).socket, 'hi')).toBe('hi');
});
