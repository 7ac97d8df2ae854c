import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect, it } from 'vitest';
import { expectFailure, fileOf, jsonOf, outputOf, upstreams } from '../placement/commands.js';
import { keys, place } from '../placement/fixtures.js';

const plan = (before: object, after: object): string[] => ['plan', fileOf(before), fileOf(after)];
const grow = (algorithm = 'ring'): string[] =>
  plan({ hash: { algorithm }, upstreams: upstreams(4) }, { hash: { algorithm }, upstreams: upstreams(5) });

it('shows that a ring moves the least possible, all to the new backend', async () => {
  const [{ moved, least, moves }] = (await jsonOf(grow())).routes;
  expect(moved).toBeCloseTo(0.2, 1);
  expect(least).toBe(moved);
  expect(moves).toMatchObject(new Array(4).fill({ to: 'b4', share: expect.closeTo(0.05, 1) }));
});

it('shows that modulo moves four times as much', async () => {
  const [route] = (await jsonOf(grow('modulo'))).routes;
  expect(route).toMatchObject({ moved: expect.closeTo(0.8, 2), least: expect.closeTo(0.2, 2) });
});

it('counts exactly the given keys, from a file or standard input', async () => {
  const five = place(upstreams(5).map(({ id }) => ({ id, weight: 1 })));
  const sample = keys(30_000);
  const moved = sample.filter((key) => five.owner(key) === 4).length / sample.length;
  const expected = { keys: 30_000, routes: [{ moved }] };
  expect(await jsonOf([...grow(), '--keys', fileOf(sample.join('\n'))])).toMatchObject(expected);
  expect(await jsonOf([...grow(), '--keys', '-'], sample.join('\n'))).toMatchObject(expected);
});

it('fails above --max-moved', async () => {
  await expectFailure([...grow(), '--max-moved', '10%'], 1, 'more keys move than --max-moved 10% allows');
  expect(await outputOf([...grow(), '--max-moved', '25%'])).toMatch(/^b0 +b4 +\d\.\d%$/m);
  const reordered = plan({ upstreams: upstreams(4) }, { upstreams: upstreams(4).reverse() });
  expect(await outputOf([...reordered, '--max-moved', '0'])).toContain('default: no keys move');
});

it('fails above --max-moved even when nobody reads its output', async () => {
  const child = spawn(process.execPath, ['dist/cli/main.js', ...grow(), '--max-moved', '10%']);
  child.stdout.destroy();
  expect(await once(child, 'exit')).toEqual([1, null]);
});

it('takes a drain for a move, and a renamed backend for the same one', async () => {
  const [b0, b1] = upstreams(2);
  const drained = await jsonOf(plan({ upstreams: [b0, b1] }, { upstreams: [b0, { ...b1, drain: true }] }));
  expect(drained.routes[0].moves).toEqual([{ from: 'b1', to: 'b0', share: expect.closeTo(0.5, 1) }]);
  const renamed = await jsonOf(plan({ upstreams: [b0] }, { upstreams: [{ ...b0, id: 'new' }] }));
  expect(renamed.routes[0].moved).toBe(0);
});

it('counts a removed route and a changed key source as moving everything', async () => {
  const route = (name: string): object => ({ name, path: `/${name}`, upstreams: upstreams(2) });
  const args = plan(
    { upstreams: upstreams(2), routes: [route('old')] },
    { upstreams: upstreams(2), routes: [route('new')], hash: { key: 'path' } },
  );
  expect((await jsonOf(args)).routes).toMatchObject([
    { route: 'old', change: 'removed', moved: 1 },
    { route: 'default', change: 'rekeyed', moved: 1 },
    { route: 'new', change: 'added', moved: 0 },
  ]);
  expect((await jsonOf([...args, '--route', 'new'])).routes).toHaveLength(1);
});

it('counts a change of hash.tags as moving everything, unless real keys can measure it', async () => {
  const args = plan({ upstreams: upstreams(4) }, { hash: { tags: true }, upstreams: upstreams(4) });
  expect((await jsonOf(args)).routes).toMatchObject([{ change: 'rekeyed', moved: 1 }]);
  const tagged = keys(2000).map((key) => `cart:{${key}}`);
  expect((await jsonOf([...args, '--keys', '-'], tagged.join('\n'))).routes).toMatchObject([
    { change: 'kept', moved: expect.closeTo(0.75, 1) },
  ]);
});

it.each([
  [{ path: '/v2' }, 'rerouted', 1],
  [{ host: 'a.test' }, 'rerouted', 1],
  [{ host: ['b.test', 'a.test'] }, 'kept', 0],
])('takes %j in a named route as %s', async (edit, change, moved) => {
  const route = { name: 'api', host: ['a.test', 'b.test'], path: '/v1', upstreams: upstreams(2) };
  const args = plan({ routes: [route] }, { routes: [{ ...route, ...edit }] });
  expect((await jsonOf(args)).routes).toMatchObject([{ change, moved }]);
});

it.each([
  [['third.yaml'], 2, 'plan takes two config files'],
  [['--max-moved', '10'], 2, '--max-moved takes a percentage'],
  [['--route', 'nope'], 2, 'no route is named "nope"'],
  [['--keys', 'missing.txt'], 1, 'cannot read keys from missing.txt'],
  [['--keys', '-'], 1, 'standard input holds no keys'],
])('refuses %j', (args, code, message) => expectFailure([...grow(), ...args], code, message));
