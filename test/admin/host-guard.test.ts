import { expect, test } from 'vitest';
import { startBackend } from '../support/backend.js';
import { send } from '../support/http.js';
import { startRingway } from '../support/ringway.js';

async function start(admin: object) {
  const { adminUrl } = await startRingway({ admin, upstreams: [(await startBackend('a')).url] });
  return (path: string, host: string, headers = {}) =>
    send(adminUrl + path, { headers: { host, ...headers } });
}

test('on loopback, the API answers only names that no web page can have', async () => {
  const get = await start({});
  for (const host of [
    'page.example:9901',
    'localhost.page.example',
    '127.0.0.1.page.example',
    'page.example.',
  ]) {
    const { status, text } = await get('/api/v1/status', host);
    expect([host, status, text]).toEqual([host, 403, expect.stringContaining('refuses this Host')]);
  }
  const own = ['LOCALHOST:1', 'localhost.', '127.0.0.1:9901', '[::1]:9901', '[::1]', 'ringway:9901'];
  for (const host of [
    ...own,
    'host.docker.internal',
    'ringway.shop.svc',
    'ringway.shop.svc.cluster.local.',
  ]) {
    expect([host, (await get('/api/v1/status', host)).status]).toEqual([host, 200]);
  }
  for (const path of ['/healthz', '/readyz', '/metrics']) {
    expect([path, (await get(path, 'monitor.example')).status]).toEqual([path, 200]);
  }
});

test('with a token, any name will do', async () => {
  const token = 'a-token-that-is-long-enough';
  const get = await start({ token });
  expect((await get('/api/v1/status', 'admin.example', { authorization: `Bearer ${token}` })).status).toBe(
    200,
  );
});

test('a listener on every interface, as in a container, answers any name', async () => {
  const get = await start({ listen: '0.0.0.0:0' });
  expect((await get('/api/v1/status', 'ringway.shop:9901')).status).toBe(200);
});
