import { get, type RequestListener, type ServerResponse } from 'node:http';
import Fastify, { type FastifyServerOptions } from 'fastify';
import { expect, test } from 'vitest';
import ringway, { type RingwayPluginOptions } from '../../src/fastify.js';
import { createPlacement } from '../../src/index.js';
import { startBackends } from '../support/backend.js';
import { afterTest } from '../support/cleanup.js';
import { type SendOptions, send } from '../support/http.js';
import { until } from '../support/ringway.js';

const placement = createPlacement(['b0', 'b1', 'b2']);

async function startApp(
  options: Partial<RingwayPluginOptions> = {},
  { handler, ...server }: FastifyServerOptions & { handler?: RequestListener } = {},
) {
  const backends = await startBackends(3, handler);
  const app = Fastify(server);
  afterTest(() => app.close());
  app.addHook('onRequest', async (request, reply) => {
    if (request.headers.authorization === 'wrong') return reply.code(401).send();
    request.headers['x-user'] = request.headers.authorization;
  });
  const upstreams = backends.map(({ upstream }) => upstream);
  app.register(ringway, { prefix: '/api', upstreams, healthCheck: { timeout: '10s' }, ...options });
  const url = await app.listen({ host: '127.0.0.1', port: 0 });
  const seen = () => backends.flatMap(({ requests }) => requests);
  const ask = (request: SendOptions = {}) => send(`${url}/api/x`, request);
  return { app, backends, url, seen, ask };
}

test.each<[string, (n: number) => [key: string, request: SendOptions]]>([
  ['ip', (n) => [`192.0.2.${n}`, { headers: { 'x-forwarded-for': `192.0.2.${n}` } }]],
  ['host', (n) => [`h${n}.test`, { headers: { host: `H${n}.test:81` } }]],
  ['path', (n) => [`/api/p${n}`, { path: `/api/p${n}?q` }]],
  ['uri', (n) => [`/api/p?a=%41${n}`, { path: `/api/p?a=%41${n}` }]],
  ['query:u', (n) => [`é${n}`, { path: `/api/p?u=%C3%A9${n}` }]],
  ['cookie:s', (n) => [`c${n}`, { headers: { cookie: `a=1; s=c${n}` } }]],
  ['header:x-user', (n) => [`set by a hook ${n}`, { headers: { authorization: `set by a hook ${n}` } }]],
])("the key %s is read from the client's request", async (source, make) => {
  const { ask } = await startApp({ hash: { key: source } }, { trustProxy: '127.0.0.1' });
  for (let n = 0; n < 12; n++) {
    const [key, request] = make(n);
    expect((await ask(request)).text).toBe(placement.owner(key));
  }
});

test('a key function comes first, and hash.key after it', async () => {
  const { ask } = await startApp({ key: (request) => request.headers.authorization });
  for (const key of 'abcdefgh') {
    expect((await ask({ headers: { authorization: key } })).text).toBe(placement.owner(key));
    expect((await ask()).text).toBe(placement.owner('127.0.0.1'));
  }
});

test("the app's hooks and the proxy's options apply, and forged forwarding headers do not", async () => {
  const { ask, seen } = await startApp({
    proxy: {
      rewritePrefix: '/v2',
      replyOptions: { rewriteRequestHeaders: (_request, headers) => ({ ...headers, 'x-mine': '1' }) },
    },
  });
  expect((await ask({ headers: { authorization: 'wrong' } })).status).toBe(401);
  await ask({ headers: { host: 'shop.test', 'x-forwarded-for': '192.0.2.1', 'keep-alive': 'timeout=5' } });
  expect(seen()).toMatchObject([
    { url: '/v2/x', headers: { host: 'shop.test', 'x-mine': '1', 'x-forwarded-for': '127.0.0.1' } },
  ]);
});

test('a body reaches the stand-in intact when the owner refuses the connection', async () => {
  const handler: RequestListener = (request, response) => request.pipe(response);
  const { ask, backends } = await startApp({ healthCheck: false }, { handler });
  await backends.find(({ id }) => id === placement.owner('127.0.0.1'))?.stop();
  const body = `{ "broken" : ${'x'.repeat(200_000)}`;
  const headers = { 'content-type': 'application/json', expect: '100-continue' };
  expect(await ask({ method: 'POST', headers, body })).toMatchObject({ status: 200, text: body });
});

test("a backend's 503 is relayed after one call", async () => {
  const { ask, seen } = await startApp(
    {},
    { handler: (_request, response) => response.writeHead(503).end() },
  );
  expect((await ask()).status).toBe(503);
  expect(seen().length).toBe(1);
});

test("broken connections cost only the pool's attempts, and give its status without an address", async () => {
  const handler: RequestListener = (request) => request.socket.destroy();
  const { ask, seen } = await startApp({ retries: { attempts: 2 } }, { handler });
  const { status, text } = await ask();
  expect([status, seen().length]).toEqual([502, 2]);
  expect(JSON.parse(text)).toMatchObject({ code: 'RINGWAY_BROKEN' });
  expect(text).not.toContain('127.0.0.1');
});

test('a silent backend gives 504', async () => {
  const { ask } = await startApp(
    { timeouts: { response: '100ms' }, retries: { attempts: 1 } },
    { handler() {} },
  );
  expect((await ask()).status).toBe(504);
});

test('a full pool gives 503, and a client that leaves frees its place', async () => {
  const held: ServerResponse[] = [];
  const handler: RequestListener = (_request, response) => held.push(response);
  const { ask, url } = await startApp({ maxInFlight: 1 }, { handler });
  const clients = [1, 2, 3].map(() => get(`${url}/api/x`, { agent: false }).on('error', () => {}));
  await until(() => held.length === 3);
  expect(await ask()).toMatchObject({ status: 503, headers: { 'retry-after': '1' } });

  for (const client of clients) client.destroy();
  await until(() => held.every((response) => response.destroyed));
  const answer = ask();
  (await until(() => held[3])).end('free');
  expect((await answer).text).toBe('free');
});

test('a sticky cookie pins the session', async () => {
  const { ask } = await startApp({
    hash: { key: 'header:x-user' },
    sticky: { secret: 'sixteen-or-more-characters' },
  });
  const first = await ask();
  const cookie = first.headers['set-cookie']?.[0]?.split(';')[0];
  for (const authorization of 'abcdefgh') {
    expect((await ask({ headers: { cookie, authorization } })).text).toBe(first.text);
  }
});

test('app.close() lets a request finish, then closes the connections to the backends', async () => {
  const held: ServerResponse[] = [];
  const { app, ask } = await startApp({}, { handler: (_request, response) => held.push(response) });
  const answer = ask();
  const response = await until(() => held[0]);
  const { socket } = response;
  const closed = app.close();
  await until(() => !app.server.listening);
  response.end('late');
  expect((await answer).text).toBe('late');
  await closed;
  await until(() => socket?.destroyed);
});

test('options that would go round the pool are refused', async () => {
  const proxy = { websocket: true, replyOptions: { retriesCount: 2 } } as never;
  await expect(startApp({ proxy })).rejects.toThrow(/proxy\.websocket.*proxy\.replyOptions\.retriesCount/s);
});

test('a numeric key is placed as its text, and an empty one leaves it to hash.key', async () => {
  let key: number | bigint | Uint8Array | null = null;
  const { ask } = await startApp({ key: () => key });
  for (key of [0, 1, 2, 3, 4, 5, 6n, 7n]) expect((await ask()).text).toBe(placement.owner(String(key)));
  for (key of [null, new Uint8Array()]) expect((await ask()).text).toBe(placement.owner('127.0.0.1'));
});

test.each([
  [false, []],
  ['127.0.0.1', ['x-real-ip', 'x-forwarded-port']],
])('with trustProxy %j, the claims that pass are %j', async (trustProxy, passed) => {
  const { ask, seen } = await startApp({}, { trustProxy });
  const names = ['x-real-ip', 'x-forwarded-port', 'x_forwarded_for', 'x_real_ip', 'ringway_owner'];
  const claims = Object.fromEntries(names.map((name) => [name, '1']));
  await ask({ headers: { ...claims, 'x-forwarded-for': '192.0.2.1' } });
  expect(seen().map(({ headers }) => names.filter((name) => name in headers))).toEqual([passed]);
});
