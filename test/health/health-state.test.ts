import { expect, test } from 'vitest';
import { HealthState } from '../../src/health/health-state.js';

const passive = { failures: 5, ejectFor: 10, maxEjectFor: 50, maxEjected: 0.5, count5xx: false };

/** Feeds probes, `+` for a good one, and gives the first letter of the state after each. */
function feed(health: HealthState, probes: string, at = 0): string {
  return Array.from(probes, (sign) => {
    health.probed({ ok: sign === '+', at, ms: 1, detail: sign }, { rise: 3, fall: 2 });
    return health.state[0];
  }).join('');
}

test.each([
  ['+-+-+--', 'uuuuuud'],
  ['-++-+++', 'ddddddu'],
  ['+--+++--', 'uuddduud'],
])('the first probe settles the state, and only a run flips it: %s', (probes, states) => {
  expect(feed(new HealthState(), probes)).toBe(states);
});

test('good probes end an ejection only after its time', () => {
  const health = new HealthState();
  feed(health, '+');
  health.eject(passive, 0);
  expect(feed(health, '++++')).toBe('eeee');
  health.ejectionServed();
  expect(feed(health, '-+')).toBe('eu');
});

test('a backend that the probes saw go down and come back does not sit out its ejection', () => {
  const health = new HealthState();
  feed(health, '+');
  health.eject(passive, 0);
  expect(feed(health, '--+++')).toBe('edddu');
});

test('ejections double up to the limit, and start anew after as long a time in service', () => {
  const health = new HealthState();
  feed(health, '+');
  const times = [1, 2, 3, 4, 5, 55].map((now) => {
    const ms = health.eject(passive, now);
    health.ejectionServed();
    feed(health, '+', now);
    return ms;
  });
  expect(times).toEqual([10, 20, 40, 50, 50, 10]);
  expect(health.ejections).toBe(6);
});
