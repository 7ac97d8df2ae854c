import { once } from 'node:events';
import { createServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { expect, test } from 'vitest';
import { startBackend, startBackends } from '../support/backend.js';
import { ca, named } from '../support/certificates.js';
import { afterTest } from '../support/cleanup.js';
import { send } from '../support/http.js';
import { type Ringway, startRingway, until } from '../support/ringway.js';
import { startDns } from './dns-server.js';

const service = { url: 'http://_http._tcp.web.test.', resolve: 'srv' };
const discoveryBy = ({ servers }: { servers: string[] }) => ({ servers, minTtl: '100ms', maxTtl: '100ms' });
const readiness = async ({ adminUrl }: Ringway) => (await send(`${adminUrl}/readyz`)).status;

test('a replica is not ready until its name has resolved, and a reload does not take that back', async () => {
  const { port } = await startBackend('a');
  const dns = await startDns({});
  const upstreams = [{ url: `http://web.test.:${port}`, resolve: true }];
  const config = { discovery: discoveryBy(dns), upstreams };
  const ringway = await startRingway(config);
  expect(await readiness(ringway)).toBe(503);
  dns.zone['A web.test'] = ['127.0.0.1'];
  await until(async () => (await readiness(ringway)) === 200);
  await until(async () => (await send(ringway.url)).text === 'a');

  const route = {
    path: '/new',
    discovery: config.discovery,
    upstreams: [{ url: 'http://typo.test.', resolve: true }],
  };
  expect(await ringway.reload({ ...config, routes: [route] })).toMatchObject({ msg: 'config reloaded' });
  expect(await readiness(ringway)).toBe(200);
});

test('the SRV target "." empties the pool, and is no reason to be unready', async () => {
  const { port } = await startBackend('a');
  const dns = await startDns({
    'SRV _http._tcp.web.test': [{ target: 'a.test', port }],
    'A a.test': ['127.0.0.1'],
  });
  const ringway = await startRingway({ discovery: discoveryBy(dns), upstreams: [service] });
  await ringway.reload({ discovery: discoveryBy(dns), upstreams: [service] });
  expect((await send(ringway.url)).text).toBe('a');
  dns.zone['SRV _http._tcp.web.test'] = [{ target: '.', port: 0 }];
  await until(async () => (await send(ringway.url)).status === 503);
  expect(await readiness(ringway)).toBe(200);
});

test('a final dot reaches neither the id, nor the Host of a probe, nor the TLS name', async () => {
  const seen: unknown[] = [];
  const server = createServer(named, ({ url, headers, socket }, response) => {
    seen.push([url, headers.host, (socket as TLSSocket).servername]);
    response.end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  afterTest(() => server.close().closeAllConnections());
  const { port } = server.address() as AddressInfo;
  const dns = await startDns({ 'A backend.test': ['127.0.0.1'] });
  const config = {
    discovery: discoveryBy(dns),
    healthCheck: { path: '/health' },
    upstreamTls: { ca: 'ca.pem' },
    upstreams: [{ url: `https://backend.test.:${port}`, resolve: true }],
  };
  const ringway = await startRingway(config, { files: { 'ca.pem': ca }, env: { LOCALDOMAIN: 'one.test' } });
  await send(ringway.url, { headers: { host: 'site.test' } });
  expect(seen).toContainEqual(['/health', `backend.test:${port}`, 'backend.test']);
  expect(seen).toContainEqual(['/', 'site.test', 'backend.test']);
  expect(await ringway.metrics()).toContain(`upstream="127.0.0.1:${port}"`);
  expect(new Set(dns.questions)).toEqual(new Set(['A backend.test', 'AAAA backend.test']));
});

test('only the best SRV priority that has a healthy member serves', async () => {
  const backends = await startBackends(3);
  const dns = await startDns({
    'SRV _http._tcp.web.test': backends.map(({ port }, n) => ({
      target: 'a.test',
      port,
      priority: 10 * (n + 1),
    })),
    'A a.test': ['127.0.0.1'],
  });
  const ringway = await startRingway({
    discovery: discoveryBy(dns),
    healthCheck: { interval: '100ms' },
    hash: { key: 'path' },
    upstreams: [service],
  });
  for (const backend of backends) {
    const answers = await Promise.all(Array.from({ length: 40 }, (_, n) => send(`${ringway.url}/${n}`)));
    expect(new Set(answers.map(({ text }) => text))).toEqual(new Set([backend.id]));
    await backend.stop();
    const id = `127.0.0.1:${backend.port}`;
    await ringway.waitForLog(({ msg, upstream }) => msg === 'backend down' && upstream === id);
  }
});
