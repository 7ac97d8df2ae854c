import type { ServerResponse } from 'node:http';
import { interceptors, request, fetch as undiciFetch } from 'undici';
import { expect, test } from 'vitest';
import { ConfigError, createDispatcher, createPlacement, type DispatcherOptions } from '../../src/index.js';
import { startDns } from '../discovery/dns-server.js';
import { startBackend, startBackends } from '../support/backend.js';
import { afterTest } from '../support/cleanup.js';
import { until } from '../support/ringway.js';

const URL = 'http://pool.invalid/';
const placement = createPlacement(['b0', 'b1', 'b2']);

function open(options: DispatcherOptions) {
  const dispatcher = createDispatcher({ healthCheck: { timeout: '10s' }, ...options });
  afterTest(() => dispatcher.destroy());
  const ask = async (key: string): Promise<string> =>
    (await request(URL, { dispatcher: dispatcher.withKey(key) })).body.text();
  return { dispatcher, ask };
}

async function openPool(options: Partial<DispatcherOptions> = {}) {
  const backends = await startBackends(3);
  const upstreams = backends.map(({ upstream }) => upstream);
  return { backends, upstreams, ...open({ upstreams, ...options }) };
}

/** A pool whose only backend leaves its first probe unanswered. */
async function openUnsettled() {
  const probes: ServerResponse[] = [];
  const backend = await startBackend('a', ({ url }, response) =>
    url === '/healthz' ? probes.push(response) : response.end('a'),
  );
  const pool = open({ upstreams: [backend.upstream], healthCheck: { path: '/healthz', timeout: '1m' } });
  return { ...pool, backend, probe: await until(() => probes[0]) };
}

test('request and both kinds of fetch go where the placement says', async () => {
  const { dispatcher, ask } = await openPool({ hash: { key: 'query:user' } });
  for (const key of Array.from({ length: 20 }, (_, index) => `é${index}`)) {
    const url = `${URL}?user=${encodeURIComponent(key)}`;
    const answers = await Promise.all([
      ask(key),
      request(url, { dispatcher }).then(({ body }) => body.text()),
      undiciFetch(url, { dispatcher, method: 'POST', body: 'x' }).then((response) => response.text()),
      fetch(URL, { dispatcher: dispatcher.withKey(key) as never }).then((response) => response.text()),
    ]);
    expect(new Set(answers)).toEqual(new Set([placement.owner(key)]));
  }
});

test('a stopped owner is stood in for, ejected and logged', async () => {
  const messages: string[] = [];
  const record = (_fields: object, message: string) => void messages.push(message);
  const log = { info: record, warn: record };
  const { backends, dispatcher, ask } = await openPool({
    healthCheck: false,
    passiveHealth: { failures: 2 },
    log,
  });
  const [owner, standIn] = placement.preference('k');
  await backends.find(({ id }) => id === owner)?.stop();
  expect([await ask('k'), await ask('k')]).toEqual([standIn, standIn]);
  expect(dispatcher.upstreams().find(({ id }) => id === owner)?.state).toBe('ejected');
  expect(messages).toEqual(['backend ejected']);
});

test('with no healthy backend a request fails with a code and a status', async () => {
  const backend = await startBackend('a');
  await backend.stop();
  const { ask } = open({ upstreams: [backend.upstream] });
  await expect(ask('k')).rejects.toMatchObject({ code: 'RINGWAY_NO_BACKEND', statusCode: 503 });
});

test('requests wait for the first probe, can be given up meanwhile, and outlast close()', async () => {
  const { dispatcher, ask, backend, probe } = await openUnsettled();
  const controller = new AbortController();
  const abandoned = request(`${URL}abandoned`, { dispatcher, signal: controller.signal });
  const answer = ask('k');
  controller.abort(new Error('gave up'));
  await expect(abandoned).rejects.toThrow('gave up');

  const closed = dispatcher.close();
  probe.end();
  expect(await answer).toBe('a');
  await closed;
  expect(backend.requests.map(({ url }) => url)).toEqual(['/healthz', '/']);
  await expect(ask('k')).rejects.toMatchObject({ code: 'RINGWAY_CLOSED' });
});

test('destroy() fails the waiting requests and ends the probe', async () => {
  const { dispatcher, ask, probe } = await openUnsettled();
  const failed = expect(ask('k')).rejects.toMatchObject({ code: 'RINGWAY_CLOSED' });
  await dispatcher.destroy();
  await failed;
  await until(() => probe.destroyed);
});

test('update() swaps the pool, and wrong options change nothing', async () => {
  const { dispatcher, upstreams, ask } = await openPool();
  const [owner, standIn] = placement.preference('k');
  await expect(dispatcher.update({ upstreams: [] })).rejects.toThrow(ConfigError);
  expect(await ask('k')).toBe(owner);
  await dispatcher.update({ upstreams: upstreams.filter(({ id }) => id !== owner), healthCheck: false });
  expect(await ask('k')).toBe(standIn);
});

test('follows DNS', async () => {
  const { port } = await startBackend('a');
  const { zone, servers } = await startDns({});
  const upstreams = [{ url: `http://web.test.:${port}`, resolve: true }];
  const { dispatcher, ask } = open({ upstreams, discovery: { servers, minTtl: '50ms' } });
  await dispatcher.ready();
  expect(dispatcher.upstreams()).toEqual([]);
  zone['A web.test'] = ['127.0.0.1'];
  expect(await until(() => ask('k'))).toBe('a');
});

test("works under undici's interceptors, and closes through them", async () => {
  const backend = await startBackend('a', (_request, response) => response.writeHead(418).end());
  const { dispatcher, ask } = open({ upstreams: [backend.upstream] });
  const strict = dispatcher.compose(interceptors.responseError());
  await expect(request(URL, { dispatcher: strict })).rejects.toMatchObject({ statusCode: 418 });
  await strict.close();
  await expect(ask('k')).rejects.toMatchObject({ code: 'RINGWAY_CLOSED' });
});

test('wrong options throw at once', () => {
  const upstreams = ['http://127.0.0.1:1'];
  expect(() => createDispatcher({ upstreams, helthCheck: false } as never)).toThrow(/healthCheck/);
  expect(() => createDispatcher({ upstreams, headers: { requestId: false } as never })).toThrow(
    'headers.requestId: only the standalone proxy has this option',
  );
});

test('an empty key is refused', async () => {
  const { dispatcher } = await openPool();
  for (const key of ['', new Uint8Array()])
    expect(() => dispatcher.withKey(key)).toThrow('must not be empty');
});

test('handoff headers are dropped in every spelling', async () => {
  const { dispatcher, backends } = await openPool();
  const headers = { 'Ringway-Owner': 'x', Ringway_Owner: 'x', ringway_reason: 'x', ringway_other: 'x' };
  await (await request(URL, { dispatcher, headers })).body.dump();
  const names = backends.flatMap(({ requests }) => requests).flatMap((seen) => Object.keys(seen.headers));
  expect(names.filter((name) => name.startsWith('ringway'))).toEqual(['ringway_other']);
});

test('a body that is not bytes fails its request, and no backend is blamed', async () => {
  const { dispatcher } = await openPool({ passiveHealth: { failures: 1 } });
  const form = new FormData();
  form.set('a', '1');
  for (const body of [new URLSearchParams('a=1'), form, [1]]) {
    const sent = request(URL, { dispatcher, method: 'POST', body: body as never });
    await expect(sent).rejects.toThrow('a request body must yield strings or bytes');
  }
  expect(dispatcher.upstreams().map(({ state }) => state)).toEqual(['up', 'up', 'up']);
  expect((await fetch(URL, { dispatcher: dispatcher as never, method: 'POST', body: form })).ok).toBe(true);
});
