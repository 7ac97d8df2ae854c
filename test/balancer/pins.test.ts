import { expect, test } from 'vitest';
import { Pins, pinToken } from '../../src/balancer/pins.js';
import { Upstream } from '../../src/balancer/upstream.js';
import { finish } from '../../src/placement/steps.js';

const SECRET = '0123456789abcdef';

function pinsOf(pool: string, cookie: string) {
  const backend = { id: 'a', url: '', weight: 1, backup: false, drain: false, healthy: true, since: 0 };
  const upstream = new Upstream(backend, { inFlight: 0 });
  const sticky = { cookie, secrets: [SECRET], maxAge: 0, path: '/', sameSite: 'lax', secure: false } as const;
  return { upstream, pins: finish(Pins.build(pool, { ...sticky, secrets: [SECRET] }, [upstream])) };
}

// Computed with openssl from the formula in docs/sessions.md. A change unpins every session.
test('the token has its golden value', () => {
  expect(pinToken(SECRET, 'default', 'app-1')).toBe('N6juwcD1DJJ2wGCC3JKWRH0UG5hY');
});

test.each([
  ['route', [false, true]],
  ['route-api', [true, true]],
])('after parallel first requests, with %s as the second cookie, the pins held are %j', (name, held) => {
  const pools = [pinsOf('default', 'route'), pinsOf('api', name)];
  const jar = new Map<string | undefined, string | undefined>();
  for (const { pins, upstream } of pools) {
    const pair = pins.cookieFor(upstream, [], false)?.split(';')[0];
    jar.set(pair?.split('=')[0], pair);
  }
  const headers = ['Cookie', [...jar.values()].join('; ')];
  expect(pools.map(({ pins }) => pins.read(headers) !== undefined)).toEqual(held);
});
