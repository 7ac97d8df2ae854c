import { expect, test } from 'vitest';
import { Pins, pinToken } from '../../src/balancer/pins.js';
import { Upstream } from '../../src/balancer/upstream.js';
import { finish } from '../../src/placement/steps.js';

const SECRET = '0123456789abcdef';

function pinsOf(path: string, options: object = {}) {
  const backend = { id: 'a', url: '', weight: 1, backup: false, drain: false, healthy: true, since: 0 };
  const upstream = new Upstream(backend, { inFlight: 0 });
  const defaults = { cookie: 'route', maxAge: 0, path: '/', sameSite: 'lax', secure: false } as const;
  const sticky = { ...defaults, secrets: [SECRET], ...options };
  const pins = finish(Pins.build({ name: path || 'default', path }, sticky, [upstream]));
  const set = (cookies = ''): string[] =>
    pins.cookieFor(upstream, ['Cookie', cookies], false)?.split('; ') ?? [];
  return { pins, set };
}

// Computed with openssl from the formula in docs/sessions.md. A change unpins every session.
test('the token has its golden value', () => {
  expect(pinToken(SECRET, 'default', 'app-1')).toBe('N6juwcD1DJJ2wGCC3JKWRH0UG5hY');
});

test('parallel first requests to two routes set cookies that a browser keeps apart', () => {
  const [root, api] = [pinsOf(''), pinsOf('/api')];
  const [[rootPin, rootPath], [apiPin, apiPath]] = [root.set(), api.set()];
  expect([rootPath, apiPath]).toEqual(['Path=/', 'Path=/api']);
  expect(api.pins.read(['Cookie', `${rootPin}; ${apiPin}`])).toBeDefined();
  expect(api.set(rootPin)[0]).toBe(apiPin);
});

test.each([
  ['/api', { cookie: '__Host-route' }, 'Path=/'],
  ['/api', { domain: 'shop.test' }, 'Path=/'],
  ['/api/v2', { path: '/api' }, 'Path=/api'],
  ['/a;b', {}, 'Path=/'],
])('the route %s with %j shares a cookie at %s', (path, options, scope) => {
  const [root, route] = [pinsOf('', options), pinsOf(path, options)];
  const [pair = '', actual] = route.set(root.set()[0]);
  expect(actual).toBe(scope);
  for (const { pins } of [root, route]) expect(pins.read(['Cookie', pair])).toBeDefined();
});
