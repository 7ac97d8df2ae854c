import { expect, test } from 'vitest';
import { startBackend, startBackends } from '../support/backend.js';
import { send } from '../support/http.js';
import { sharedProxy } from '../support/shared-proxy.js';
import { BY_KEY, makeKeys, ringOf, sendKey, upstreamsOf } from '../support/traffic.js';

const serve = sharedProxy();

/** A route to a backend of its own, which answers with the route's name. */
async function route(name: string, match: object) {
  return { name, ...match, upstreams: [(await startBackend(name)).upstream] };
}

test('the most exact host wins, then the longest path, in any file order', async () => {
  const routes = [
    await route('any-api', { path: '/api' }),
    await route('any-v2', { path: '/api/v2/' }),
    await route('wild', { host: '*.example.com' }),
    await route('wild-eu', { host: '*.eu.example.com' }),
    await route('shop', { host: ['Shop.Example.com', 'shop.test'] }),
    await route('shop-cart', { host: 'shop.example.com', path: '/cart' }),
    await route('thumbs', { host: 'img.test', path: '/thumbs' }),
  ];
  const cases = [
    ['shop.example.com', '/', 'shop'],
    ['SHOP.example.COM:8080', '/', 'shop'],
    ['shop.example.com.', '/', 'shop'],
    ['shop.test', '/api', 'shop'],
    ['shop.example.com', '/cart/1', 'shop-cart'],
    ['a.example.com', '/cart', 'wild'],
    ['a.b.example.com', '/', 'wild'],
    ['a.eu.example.com', '/', 'wild-eu'],
    ['example.com', '/', 'rest'],
    ['badexample.com', '/', 'rest'],
    ['img.test', '/thumbs', 'thumbs'],
    ['img.test', '/api', 'any-api'],
    ['[::1]:8080', '/api?a=/v2', 'any-api'],
    ['other.test', '/api/', 'any-api'],
    ['other.test', '/api/v2', 'any-v2'],
    ['other.test', '/api/v22', 'any-api'],
    ['other.test', '/apiary', 'rest'],
    ['other.test', '/API', 'rest'],
    ['other.test', 'http://shop.test/', 'shop'],
    ['constructor', '/', 'rest'],
  ];
  const upstreams = [(await startBackend('rest')).upstream];
  for (const order of [routes, routes.toReversed()]) {
    const { url } = await serve({ routes: order, upstreams });
    for (const [host, path, name] of cases) {
      expect((await send(url, { path, headers: { host } })).text, `${host} ${path}`).toBe(name);
    }
  }
});

test('without top-level upstreams the rest gets 404, until a reload adds a route', async () => {
  const routes = [await route('a', { path: '/a' }), await route('b', { path: '/b' })];
  const ringway = await serve({ routes: routes.slice(0, 1) });
  expect((await send(`${ringway.url}/b`)).status).toBe(404);
  await ringway.reload({ routes: routes.slice(1) });
  expect((await send(`${ringway.url}/b`)).text).toBe('b');
  expect((await send(`${ringway.url}/a`)).status).toBe(404);
});

test('stripPrefix removes the prefix and leaves the other bytes', async () => {
  const backend = await startBackend('a', (request, response) => response.end(request.url));
  const { url } = await serve({
    routes: [
      { name: 'strip', path: '/api', stripPrefix: true, upstreams: [backend.upstream] },
      { name: 'keep', path: '/keep', upstreams: [backend.upstream] },
    ],
  });
  for (const [path, seen] of [
    ['/api/users?a=/api', '/users?a=/api'],
    ['/api', '/'],
    ['/api/', '/'],
    ['/api?a=1', '/?a=1'],
    ['/api//caf%E9', '//caf%E9'],
    ['/keep/a', '/keep/a'],
  ]) {
    expect((await send(url, { path })).text).toBe(seen);
  }
});

test('a route takes the blocks that it leaves out from the top level', async () => {
  const backends = await startBackends(4);
  const upstreams = upstreamsOf(backends);
  const { url } = await serve({
    ...BY_KEY,
    headers: { upstream: 'x-backend' },
    routes: [
      { name: 'inherits', path: '/a', upstreams },
      { name: 'own', path: '/b', stripPrefix: true, hash: { key: 'path' }, upstreams },
    ],
  });
  const ring = ringOf(backends);
  for (const key of makeKeys(16)) {
    expect((await sendKey(`${url}/a`, key)).headers['x-backend']).toBe(ring.owner(key));
    expect((await sendKey(`${url}/b/${key}`, 'unused')).headers['x-backend']).toBe(ring.owner(`/b/${key}`));
  }
});

test('a pool that is down borrows no backend from another', async () => {
  const [down, up] = [await startBackend('down'), await startBackend('up')];
  await down.stop();
  const { url } = await serve({
    healthCheck: {},
    routes: [{ name: 'api', path: '/api', upstreams: [down.upstream] }],
    upstreams: [up.upstream],
  });
  expect([(await send(`${url}/api`)).status, (await send(url)).status]).toEqual([503, 200]);
});
