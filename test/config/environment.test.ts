import { expect, test } from 'vitest';
import { configOf, problemsOf, UPSTREAMS } from './support.js';

const env = {
  RINGWAY_LISTEN: '81',
  RINGWAY_ADMIN_TOKEN: 'from-env',
  RINGWAY_WORKERS: '3',
  RINGWAY_KEY: 'cookie:s,ip',
  RINGWAY_HEALTH_PATH: '/up',
};
const pool = { hash: { key: [{ name: 's' }, { type: 'ip' }] }, healthCheck: { path: '/up' } };

test('variables fill in what a file leaves out, in routes too', () => {
  const text = `
Admin: {listen: 9000}
health_check: true
routes:
  - {path: /a, upstreams: [a]}
  - {path: /b, upstreams: [b], hash: {probes: 2}, healthCheck: {rise: 5}}`;
  expect(configOf(text, { ...env, RINGWAY_UPSTREAMS: 'c:1' })).toMatchObject({
    listen: [{ address: { port: 81 } }],
    admin: { listen: { port: 9000 }, token: 'from-env' },
    workers: 3,
    pools: [pool, pool, { ...pool, upstreams: [{ id: 'c:1' }] }],
  });
});

test('what a file sets wins, in any spelling', () => {
  const text = `LISTEN: 82\nadmin: {Token: from-file}\nworkers: 1\nhash: {key: uri}\nhealth-check: false`;
  expect(configOf(text + UPSTREAMS, env)).toEqual(configOf(text + UPSTREAMS));
});

test('a bad variable is blamed by name, once, and a token is not shown', () => {
  const text = `routes: [{path: /a, upstreams: [a], hash: {probes: 2}}]${UPSTREAMS}`;
  const problems = problemsOf(text, { RINGWAY_KEY: 'cooky:s', RINGWAY_ADMIN_TOKEN: 'two words' });
  expect(problems).toEqual([
    expect.stringMatching(/RINGWAY_ADMIN_TOKEN: must be printable/),
    expect.stringMatching(/RINGWAY_KEY\[0\]: unknown key source/),
  ]);
  expect(problems.join()).not.toContain('two words');
});
