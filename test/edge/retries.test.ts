import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { startBackend, startBackends } from '../support/backend.js';
import { afterTest } from '../support/cleanup.js';
import { send } from '../support/http.js';
import { OK, startRawBackend, type Wire } from '../support/raw.js';
import { until } from '../support/ringway.js';
import { sharedProxy, untilIdle, untilMetric } from '../support/shared-proxy.js';
import {
  BY_KEY,
  barrier,
  echo,
  hangUp,
  keepAlive,
  makeKeys,
  ringOf,
  sendKey,
  upstreamsOf,
  whoServes,
} from '../support/traffic.js';

const serve = sharedProxy({ ...BY_KEY, passiveHealth: false });

/** A key's owner `bad`, which hangs up on each request, and a backend `good` that echoes. */
async function badOwner(config: object = {}, handler = hangUp) {
  const [bad, good] = [await startBackend('bad', handler), await startBackend('good', echo)];
  const ringway = await serve({ ...config, upstreams: [bad.upstream, good.upstream] });
  return { bad, good, ringway, url: ringway.url, key: ringOf([bad, good]).keyFor('bad') };
}

describe('a refused connection', () => {
  test('sends each key to the next backend of its own list, and counts it once', async () => {
    const backends = await startBackends(4);
    const ringway = await serve({ upstreams: upstreamsOf(backends) });
    await backends[0]?.stop();
    const [ring, keys] = [ringOf(backends), makeKeys(80)];
    const expected = keys.map((key) => ring.order(key).find((id) => id !== 'b0'));
    expect(await whoServes(ringway.url, keys)).toEqual(expected);
    await untilMetric(ringway, 'ringway_requests_total', 80, { pool: 'default' });
    await untilIdle(ringway);
  });

  test.each([{}, { 'transfer-encoding': 'chunked' }])('keeps the body of a POST: %j', async (headers) => {
    const { bad, url, key } = await badOwner();
    await bad.stop();
    const body = randomBytes(1_000_000).toString('hex');
    expect((await sendKey(url, key, { method: 'POST', headers, body })).text === body).toBe(true);
  });

  test('is a 502 that says so, without an address, when no backend is left', async () => {
    const { bad, good, url, key } = await badOwner();
    await Promise.all([bad.stop(), good.stop()]);
    const { status, text, headers } = await sendKey(url, key);
    expect([status, text.trim()]).toEqual([502, 'Bad gateway: the backend refused the connection']);
    expect(headers['content-type']).toMatch(/^text\/plain/);
  });
});

describe('a request that was sent', () => {
  test.each(['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE'])('is retried when it is a %s', async (method) => {
    const { bad, good, url, key } = await badOwner();
    expect((await sendKey(url, key, { method })).status).toBe(200);
    expect([bad.requests.length, good.requests.length]).toEqual([1, 1]);
  });

  test.each([
    ['POST', 'order'],
    ['POST', undefined],
    ['PATCH', 'change'],
    ['LOCK', undefined],
  ])('is never replayed when it is a %s with body %j', async (method, body) => {
    const { bad, good, url, key } = await badOwner();
    const { status, text } = await sendKey(url, key, { method, body });
    expect([status, text.trim()]).toEqual([502, 'Bad gateway: the backend broke the connection']);
    expect([bad.requests.length, good.requests.length]).toEqual([1, 0]);
  });

  test('is retried with its body when it is a small PUT', async () => {
    const { url, key } = await badOwner();
    expect(await sendKey(url, key, { method: 'PUT', body: 'doc' })).toMatchObject({
      status: 200,
      text: 'doc',
    });
  });

  test('is not retried with part of a body that was too large to keep', async () => {
    const { good, url, key } = await badOwner();
    const options = {
      method: 'PUT',
      headers: { 'transfer-encoding': 'chunked' },
      body: 'x'.repeat(5_000_000),
    };
    expect((await sendKey(url, key, options)).status).toBe(502);
    expect(good.requests).toEqual([]);
  });

  test('is not retried once the backend has answered 503', async () => {
    const { good, url, key } = await badOwner({}, (_, response) => response.writeHead(503).end('busy'));
    expect(await sendKey(url, key)).toMatchObject({ status: 503, text: 'busy' });
    expect(good.requests).toEqual([]);
  });

  test.each([
    ['GET', 200],
    ['POST', 504],
  ])('to a backend that hangs: a %s ends with %i', async (method, status) => {
    const { url, key } = await badOwner({ timeouts: { response: '500ms' } }, () => {});
    expect((await sendKey(url, key, { method })).status).toBe(status);
  });
});

describe('an idle connection that closes as it is reused', () => {
  async function staleOwner() {
    const used = new Set<Wire>();
    const owner = await startRawBackend((wire) => {
      if (used.has(wire)) wire.socket.destroy();
      else used.add(wire.write(OK));
    });
    const other = await startBackend('other');
    const { url } = await serve({ upstreams: [owner.upstream, other.upstream] });
    return { owner, other, url, key: ringOf([owner, other]).keyFor('raw') };
  }

  test('costs a GET nothing, not even its backend', async () => {
    const { owner, url, key } = await staleOwner();
    for (let count = 0; count < 6; count++) expect((await sendKey(url, key)).text).toBe('ok');
    expect(owner.requests.length).toBeGreaterThan(6);
  });

  test('never replays a POST', async () => {
    const { owner, other, url, key } = await staleOwner();
    const statuses = [];
    for (let count = 0; count < 6; count++) {
      statuses.push((await sendKey(url, key, { method: 'POST', body: 'pay' })).status);
    }
    expect(statuses).toContain(502);
    expect([owner.requests.length, other.requests.length]).toEqual([6, 0]);
  });
});

describe('bounds', () => {
  test.each([
    [{}, 3],
    [{ attempts: 1 }, 1],
    [{ attempts: 10 }, 5],
  ])('retries %j try %i of five backends, once each', async (retries, tried) => {
    const backends = await startBackends(5, hangUp);
    const { url } = await serve({ retries, upstreams: upstreamsOf(backends) });
    expect((await sendKey(url, 'k')).status).toBe(502);
    const calls = backends.flatMap(({ id, requests }) => requests.map(() => id));
    expect(calls).toEqual(ringOf(backends).order('k').slice(0, tried).sort());
  });

  test('a failing pool gets no more retries than the budget', async () => {
    const backends = await startBackends(3, hangUp);
    const ringway = await serve({ retries: { budget: '10%', burst: 5 }, upstreams: upstreamsOf(backends) });
    for (const key of makeKeys(100)) expect((await sendKey(ringway.url, key)).status).toBe(502);
    const retries = backends.flatMap(({ requests }) => requests).length - 100;
    expect(retries).toBeGreaterThanOrEqual(10);
    expect(retries).toBeLessThanOrEqual(17);
    expect(await ringway.metric('ringway_retries_denied_total')).toBeGreaterThan(80);
  });

  test('the budget covers all the requests in flight on a crashed backend', async () => {
    const gate = barrier();
    const { bad, ringway, url, key } = await badOwner({ boundedLoad: false }, gate.handler);
    const answers = Array.from({ length: 300 }, () => sendKey(`${url}/hold`, key));
    await until(() => gate.held() === 300);
    await bad.stop();
    expect((await Promise.all(answers)).filter(({ status }) => status !== 200)).toEqual([]);
    await untilIdle(ringway);
  });

  test('it covers them also when the stand-in failed its last request', async () => {
    const gate = barrier();
    const config = { boundedLoad: false, retries: { burst: 5 } };
    const { bad, good, url, key } = await badOwner(config, gate.handler);
    await good.stop();
    const answers = Array.from({ length: 50 }, () => sendKey(`${url}/hold`, key));
    await until(() => gate.held() === 50);
    await sendKey(url, ringOf([bad, good]).keyFor('good'));
    await good.start();
    await bad.stop();
    expect((await Promise.all(answers)).filter(({ status }) => status !== 200)).toEqual([]);
  });
});

test('a backend process killed under load costs no GET', async () => {
  const program = `require('http').createServer((_, response) => setTimeout(() => response.end('doomed'), 5))
    .listen(0, '127.0.0.1', function () { process.stdout.write(String(this.address().port)) })`;
  const doomed = spawn(process.execPath, ['-e', program]);
  afterTest(() => doomed.kill('SIGKILL'));
  const [port] = await once(doomed.stdout, 'data');
  const ringway = await serve({
    healthCheck: {},
    passiveHealth: {},
    upstreams: [{ id: 'doomed', url: `http://127.0.0.1:${port}` }, ...upstreamsOf(await startBackends(2))],
  });

  const agent = keepAlive(32);
  const answers = await Promise.all(
    makeKeys(2000).map(async (key, index) => {
      const answer = await send(ringway.url, { agent, headers: { 'x-key': key } });
      if (index === 500) doomed.kill('SIGKILL');
      return answer;
    }),
  );
  expect(answers.filter(({ status }) => status !== 200)).toEqual([]);
  expect(answers.some(({ text }) => text === 'doomed')).toBe(true);
  expect(await ringway.metric('ringway_retries_total')).toBeGreaterThan(0);
  await untilIdle(ringway);
});
