import { expect, test } from 'vitest';
import { startBackend } from '../support/backend.js';
import { send } from '../support/http.js';
import { startRingway } from '../support/ringway.js';

const headers = { host: 'shop.test', 'user-agent': 'agent/1', 'x-forwarded-for': '192.0.2.7' };

test('an access line has the client, the host, the agent and a path that is the key', async () => {
  const { upstream } = await startBackend('a');
  const ringway = await startRingway({
    trustedProxies: '127.0.0.1',
    hash: { key: 'uri' },
    routes: [{ path: '/a', upstreams: [upstream] }],
  });
  for (const path of ['/a/b', '/unrouted']) {
    await send(`${ringway.url}${path}?secret`, { headers });
    expect(await ringway.waitForLog((line) => line.path === path)).toMatchObject({
      client: '192.0.2.7',
      host: 'shop.test',
      userAgent: 'agent/1',
    });
  }
  await send(ringway.url, { path: 'http://me:secret@shop.test/' });
  await ringway.waitForLog(({ status }) => status === 400);
  expect(JSON.stringify(ringway.logs)).not.toContain('secret');
});

test('an agent that is a key stays out, and addresses can, among the hot keys too', async () => {
  const { upstream } = await startBackend('a');
  const config = {
    trustedProxies: '127.0.0.1',
    upstreams: [upstream],
    routes: [{ path: '/a', hash: { key: 'header:User-Agent' }, upstreams: [upstream] }],
  };
  const ringway = await startRingway({ ...config, log: { addresses: false } });
  for (const path of ['/', '/', '/', '/a']) await send(ringway.url + path, { headers });
  await ringway.waitForLog(({ path }) => path === '/a');
  const status = async () => (await send(`${ringway.adminUrl}/api/v1/status`)).text;
  expect(JSON.stringify(ringway.logs) + (await status())).not.toMatch(/agent\/1|192\.0\.2\.7/);
  await ringway.reload(config);
  expect(await status()).toContain('192.0.2.7');
});
