import { expect, test } from 'vitest';
import { startBackend, startBackends } from '../support/backend.js';
import { send } from '../support/http.js';
import { startRingway } from '../support/ringway.js';

const keys = Array.from({ length: 40 }, (_, index) => `key-${index}`);
const hash = { key: 'query:k' };

async function owners(url: string): Promise<string[]> {
  const answers: string[] = [];
  for (const key of keys) answers.push((await send(`${url}/?k=${key}`)).text);
  return answers;
}

test('only the keys of a backend that is down move, and it gets exactly those back', async () => {
  let status = 200;
  const sick = await startBackend('sick', ({ url }, response) =>
    response.writeHead(url === '/healthz' ? status : 200).end('sick'),
  );
  const upstreams = [sick, ...(await startBackends(2))].map(({ upstream }) => upstream);
  const healthCheck = { path: '/healthz', interval: '50ms', timeout: '10s' };
  const ringway = await startRingway({ hash, healthCheck, upstreams });
  const before = await owners(ringway.url);
  expect(before).toContain('sick');

  status = 503;
  await ringway.waitForLog('backend down');
  const during = await owners(ringway.url);
  expect(during.map((id, index) => id !== before[index])).toEqual(before.map((id) => id === 'sick'));

  status = 200;
  await ringway.waitForLog('backend up');
  expect(await owners(ringway.url)).toEqual(before);
});

test('a backend that accepts connections and breaks them is ejected, and no GET fails', async () => {
  const broken = await startBackend('broken', (request) => request.socket.destroy());
  const upstreams = [broken, await startBackend('well')].map(({ upstream }) => upstream);
  const passiveHealth = { failures: 3, ejectFor: '1m' };
  const ringway = await startRingway({ hash, healthCheck: { timeout: '10s' }, passiveHealth, upstreams });
  expect(new Set(await owners(ringway.url))).toEqual(new Set(['well']));
  expect(await ringway.waitForLog('backend ejected')).toMatchObject({ pool: 'default', upstream: 'broken' });
  expect(broken.requests.length).toBe(3);
});
