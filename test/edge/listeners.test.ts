import { once } from 'node:events';
import { connect } from 'node:tls';
import { expect, test } from 'vitest';
import { parseConfig } from '../../src/config/load.js';
import { startBackend } from '../support/backend.js';
import { client, loopback, named, renewed, wildcard } from '../support/certificates.js';
import { send } from '../support/http.js';
import { exchange, head, lastRequest, openWire, utf8 } from '../support/raw.js';
import { startRingway, until } from '../support/ringway.js';

const address = '127.0.0.1:0';

async function certificateFor(port: number, servername?: string, maxVersion?: 'TLSv1.2') {
  const socket = connect({ port, host: '127.0.0.1', servername, maxVersion, rejectUnauthorized: false });
  await once(socket, 'secureConnect');
  const name = socket.getPeerCertificate().subject.CN;
  socket.destroy();
  return name;
}

test.each([1, 2])('redirects, chooses certificates and renews them, with %i workers', async (workers) => {
  const backend = await startBackend('a');
  const config = (tls, ...more) => ({
    workers,
    listen: [{ address, redirect: 'https' }, { address, tls }, address, ...more],
    upstreams: [backend.upstream],
  });
  const ringway = await startRingway(config([loopback, named]));
  const [redirecting, secure, plain] = ringway.ports;
  expect((await send(`http://127.0.0.1:${plain}`)).text).toBe('a');
  const moved = await exchange(redirecting, lastRequest(utf8('GET //é?b=%20')));
  expect([moved.status, moved.values('location')]).toEqual([
    301,
    [`https://app.test:${secure}//%C3%A9?b=%20`],
  ]);
  expect(await send(ringway.url, { method: 'POST', body: 'x', headers: { host: '[::1]:80' } })).toMatchObject(
    { status: 308, headers: { location: `https://[::1]:${secure}/` } },
  );
  for (const host of ['a@b', 'a%2fb', 'a;b', 'a:1:2'])
    expect((await send(ringway.url, { headers: { host } })).status).toBe(400);
  expect((await exchange(redirecting, head('GET / HTTP/1.0'))).status).toBe(400);
  expect(backend.requests).toHaveLength(1);

  const chosen = (...names) => Promise.all(names.map((name) => certificateFor(secure, name)));
  expect(await chosen(undefined, 'BACKEND.test', 'other.test')).toEqual(['loopback', 'named', 'loopback']);
  await ringway.reload(config([renewed, wildcard, client], address));
  expect(await ringway.waitForLog('these settings need a restart')).toMatchObject({ settings: ['listen'] });
  expect(await chosen('localhost', 'client.test', 'a.shop.test', 'a.b.shop.test', undefined)).toEqual([
    'renewed',
    'client',
    'wildcard',
    'renewed',
    'wildcard',
  ]);
  expect(await certificateFor(secure, 'client.test', 'TLSv1.2')).toBe('client');
  expect(await certificateFor(secure, 'a.shop.test', 'TLSv1.2')).toBe('wildcard');
});

test('the limit on connections and a shutdown span all listeners', async () => {
  const held = [];
  const backend = await startBackend('a', (_request, response) => held.push(response));
  const ringway = await startRingway({
    listen: [address, address],
    limits: { connections: 1 },
    upstreams: [backend.upstream],
  });
  const wire = openWire(ringway.ports[1]).write(lastRequest('GET /'));
  await until(() => held[0]);
  expect((await send(ringway.url)).status).toBe(503);
  ringway.kill();
  for (const port of ringway.ports)
    await until(() =>
      send(`http://127.0.0.1:${port}`).then(
        () => false,
        ({ code }) => code === 'ECONNREFUSED',
      ),
    );
  held[0].end('done');
  expect(await wire.closed).toContain('done');
  expect(await ringway.exited).toBe(0);
});

test.each([1, 2])('names the address that is taken, with %i workers', async (workers) => {
  const { port, upstream } = await startBackend('a');
  await expect(
    startRingway({ workers, listen: [address, `127.0.0.1:${port}`], upstreams: [upstream] }),
  ).rejects.toThrow(`cannot listen on 127.0.0.1:${port} (listen)`);
});

test.each([
  [{ listen: [80, '127.0.0.1:80'] }, 'listen[1]: port 80 is in use by listen[0]'],
  [{ listen: [80], tls: loopback }, 'tls: goes with one plain address'],
  [{ listen: [{ address: 80, redirect: 'https' }] }, 'no listener has tls'],
  [{ listen: [{ address: 80, redirect: 443, tls: loopback }] }, 'has HTTPS already'],
  [{ listen: [{ address: 80, proxyProtocol: true }] }, 'needs trustedProxies'],
  [
    { listen: [{ address: 80, tls: [loopback, { ...named, key: loopback.key }] }] },
    'listen[0].tls[1].key: the key does not match',
  ],
  [{ listen: [{}] }, 'listen[0].address: is required'],
])('refuses bad listeners %#', (options, message) => {
  expect(() => parseConfig({ ...options, upstreams: ['a:1'] })).toThrow(message);
});
