import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect } from 'node:http2';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parseConfig } from '../../src/config/load.js';
import { startBackend } from '../support/backend.js';
import { send } from '../support/http.js';
import { runCli, startRingway } from '../support/ringway.js';

test('header rules fill in variables, and leave all text as it is', async () => {
  const backend = await startBackend('a');
  const origin = [{ from: 'scheme' }, '://', { from: 'host' }];
  const ringway = await startRingway({
    trustedProxies: '127.0.0.1',
    headers: {
      request: {
        set: {
          'x-ip': { from: 'client' },
          'x-origin': origin,
          host: ['in.', { from: 'host' }],
          'x-text': '{client} $5 $remote_addr',
        },
      },
      response: { set: { 'x-by': [{ from: 'upstream' }, ' for ', { from: 'requestId' }] } },
    },
    upstreams: [backend.upstream],
  });
  const headers = {
    host: 'Shop.test:81',
    'x-forwarded-for': '192.0.2.7',
    'x-forwarded-proto': 'https',
    'x-request-id': 'r1',
    'x-ip': 'forged',
  };
  expect((await send(ringway.url, { headers })).headers['x-by']).toBe('a for r1');
  expect(backend.requests[0].headers).toMatchObject({
    'x-ip': '192.0.2.7',
    'x-origin': 'https://shop.test',
    host: 'in.shop.test',
    'x-text': '{client} $5 $remote_addr',
  });

  const why = 'headers.request.set.x-text: $remote_addr is sent as that text; write { from: client }';
  expect(await ringway.waitForLog('config warning')).toMatchObject({ why });
  expect(await runCli(['check', ringway.file])).toMatchObject({
    code: 0,
    stderr: expect.stringContaining(why),
  });
  expect(JSON.parse((await runCli(['check', ringway.file, '--json'])).stdout)).toEqual({
    ok: true,
    errors: [],
    warnings: [why],
  });
});

test('a request rule names the backend of each attempt', async () => {
  const failing = await startBackend('a', (request) => request.socket.destroy());
  const working = await startBackend('b');
  const headers = { request: { set: { 'x-to': ['to ', { from: 'upstream' }] } } };
  const upstreams = [failing.upstream, working.upstream];
  const { url } = await startRingway({ hash: { key: 'none' }, headers, upstreams });
  for (let i = 0; i < 2; i++) expect((await send(url, { headers: { 'x-to': 'forged' } })).status).toBe(200);
  const seen = ({ requests }) => [...new Set(requests.map((request) => request.headers['x-to']))];
  expect([seen(failing), seen(working)]).toEqual([['to a'], ['to b']]);
  const host = { request: { set: { Host: { from: 'upstream' } } } };
  expect(() => parseConfig({ headers: host, upstreams })).toThrow('use headers.host: upstream');
});

test.each([
  [{ from: 'remote_addr' }, 'client, host, scheme'],
  [['a', 'b'], 'expected a single value'],
  [[{ from: 'host' }, '\r\n'], 'line breaks'],
])('refuses the header value %j', (value, message) => {
  expect(() => parseConfig({ headers: { request: { set: { a: value } } }, upstreams: ['a:1'] })).toThrow(
    message,
  );
});

test('a stripped prefix is restored, and a slash added, only where asked', async () => {
  const backend = await startBackend('a', ({ headers }, response) =>
    response
      .writeHead(302, {
        location: headers['x-to'] ?? '/',
        'set-cookie': ['a=1; Path=/', 'b=path=/; path=/x; Secure', '__Host-c=1; Path=/', 'd=1'],
      })
      .end(),
  );
  const route = { stripPrefix: true, upstreams: [backend.upstream] };
  const { url } = await startRingway({
    routes: [
      { ...route, path: '/app', restorePrefix: true, addSlash: true },
      { ...route, path: '/old' },
    ],
  });
  for (const [to, location] of [
    ['/in?a=1', '/app/in?a=1'],
    ['https://SHOP.test/in', 'https://SHOP.test/app/in'],
    ['//shop.test?a', '//shop.test/app/?a'],
    [`${backend.url}/in`, '/app/in'],
    ['https://shop.test:8443/in', 'https://shop.test:8443/in'],
    ['//other.test/in', '//other.test/in'],
    ['next', 'next'],
  ]) {
    expect((await send(`${url}/app/`, { headers: { host: 'shop.test', 'x-to': to } })).headers).toMatchObject(
      {
        location,
        'set-cookie': ['a=1; Path=/app', 'b=path=/; path=/app/x; Secure', '__Host-c=1; Path=/', 'd=1'],
      },
    );
  }
  expect(await send(`${url}/app?a=1`)).toMatchObject({ status: 301, headers: { location: '/app/?a=1' } });
  expect((await send(`${url}/app`, { method: 'POST', body: 'x' })).status).toBe(308);
  expect(await send(`${url}/old`)).toMatchObject({ status: 302, headers: { location: '/' } });
});

test("an error page replaces Ringway's own text, is watched, and is not for gRPC", async () => {
  const backend = await startBackend('a', (_request, response) => response.writeHead(502).end('its own'));
  const config = {
    errorPages: { 502: 'down.html' },
    healthCheck: false,
    passiveHealth: false,
    upstreams: [backend.upstream],
  };
  const ringway = await startRingway(config, {
    files: { 'down.html': '<p>Désolé', 'big.html': Buffer.alloc(2 ** 20 + 1) },
  });
  expect((await send(ringway.url)).text).toBe('its own');
  await backend.stop();
  expect(await send(ringway.url)).toMatchObject({
    status: 502,
    text: '<p>Désolé',
    headers: { 'content-type': 'text/html; charset=utf-8', 'cache-control': 'no-store' },
  });
  const session = connect(ringway.url);
  expect(Buffer.concat(await session.request().toArray()).toString()).toBe('<p>Désolé');
  const [call] = await once(session.request({ 'content-type': 'application/grpc' }).resume(), 'response');
  expect(call['grpc-message']).toMatch(/^Bad/);
  session.destroy();
  writeFileSync(join(ringway.dir, 'down.html'), 'new');
  await ringway.waitForLog('config reloaded');
  expect((await send(ringway.url)).text).toBe('new');
  expect((await ringway.reload({ ...config, errorPages: { 502: 'big.html' } })).errors[0]).toContain(
    'errorPages.502: the file is too large',
  );
});
