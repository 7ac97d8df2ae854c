import { expect, it } from 'vitest';
import { toByteString } from '../../src/placement/bytes.js';
import { expectFailure, fileOf, jsonOf, outputOf, upstreams } from '../placement/commands.js';
import { keys, order, place } from '../placement/fixtures.js';
import { startBackends } from '../support/backend.js';
import { send } from '../support/http.js';
import { startRingway } from '../support/ringway.js';

const four = place(upstreams(4).map(({ id }) => ({ id, weight: 1 })));
const listOf = (key: string): string[] => order(four, toByteString(key));
const routed = {
  trustedProxies: ['127.0.0.1'],
  hash: { key: ['header:x-user', 'query:user', 'ip'] },
  upstreams: upstreams(4),
  routes: [{ name: 'images', host: '*.example.com', hash: { key: 'cookie:id' }, upstreams: upstreams(1) }],
};

it('prints each key with its backends', async () => {
  const file = fileOf(routed);
  expect(await outputOf(['locate', '-c', file, 'alice', 'zoë'])).toBe(
    `alice\t${listOf('alice')[0]}\nzoë\t${listOf('zoë')[0]}\n`,
  );
  expect(await outputOf(['locate', '-c', file, '--replicas', '9', 'a'])).toBe(
    `a\t${listOf('a').join('\t')}\n`,
  );
  expect(await outputOf(['locate', '-c', file, '--route', 'images', 'a\t\x1b'])).toBe('a\\u{9}\\u{1b}\tb0\n');
});

it('reads standard input, whatever its line ends', async () => {
  const sample = [...keys(20_000), 'zoë'];
  const input = `\ufeff${sample.join('\r\n\n')}`;
  expect(await jsonOf(['locate', '-c', fileOf(routed)], input)).toEqual(
    sample.map((key) => ({ key, upstreams: listOf(key).slice(0, 1) })),
  );
  expect(await jsonOf(['locate', '-c', fileOf(routed)])).toEqual([]);
});

it('passes over draining backends and lists backups last', async () => {
  const [b0, b1, b2, b3, b4] = upstreams(5);
  const file = fileOf({ upstreams: [{ ...b4, backup: true }, b0, { ...b1, drain: true }, b2, b3] });
  expect(await jsonOf(['locate', '-c', file, '--replicas', '4', ...keys(20)])).toEqual(
    keys(20).map((key) => ({ key, upstreams: [...listOf(key).filter((id) => id !== 'b1'), 'b4'] })),
  );
});

it('expands a name to its addresses', async () => {
  const file = fileOf({ upstreams: [{ url: 'http://localhost:3000', resolve: true }] });
  expect(await outputOf(['locate', '-c', file, '--replicas', '9', 'a'])).toContain('\t127.0.0.1:3000');
});

it('explains a request', async () => {
  const explain = ['locate', '-c', fileOf(routed), '--url'];
  expect(await jsonOf([...explain, 'http://other.test/a?user=zo%C3%AB'])).toEqual({
    route: 'default',
    source: 'query:user',
    key: 'zoë',
    upstreams: listOf('zoë'),
    notes: [],
  });
  const forwarded = [...explain, '/', '-H', 'X-Forwarded-For: 203.0.113.7'];
  expect(await jsonOf(forwarded)).toMatchObject({ source: 'ip', key: '203.0.113.7' });
  expect(await jsonOf([...forwarded, '--ip', '::ffff:192.0.2.1'])).toMatchObject({ key: '192.0.2.1' });
  expect(await outputOf([...explain, 'http://IMG.example.com:81', '-H', 'Cookie: a=1; id=7'])).toBe(
    'route      images\nsource     cookie:id\nkey        7\nupstreams  b0\n',
  );
  expect(await outputOf([...explain, 'http://img.example.com/'])).toContain('the least loaded backend');
});

it('names the backend that the proxy uses', async () => {
  const backends = await startBackends(4);
  const ringway = await startRingway({
    hash: { key: 'header:x-user' },
    upstreams: backends.map(({ upstream }, n) => ({ ...upstream, weight: n + 1, drain: n === 2 })),
  });
  const sample = keys(100).map((key) => `zoë-${key}`);
  const lines: string[] = [];
  for (const key of sample) {
    lines.push(`${key}\t${(await send(ringway.url, { headers: { 'x-user': toByteString(key) } })).text}\n`);
  }
  expect(await outputOf(['locate', '-c', ringway.file, ...sample])).toBe(lines.join(''));
});

it.each([
  [['--route', 'nope', 'a'], 'no route is named "nope"; there are: images, default'],
  [['--replicas', '0', 'a'], '--replicas takes a whole number'],
  [[''], 'a key cannot be empty'],
  [['--url', 'example.com'], '--url takes http://HOST/PATH or /PATH'],
  [['--url', '/', '-H', 'no colon'], "--header takes 'NAME: VALUE'"],
  [['-H', 'a: b', 'key'], '--header and --ip need --url'],
])('refuses %j', (args, message) => expectFailure(['locate', '-c', fileOf(routed), ...args], 2, message));

it('says when nothing can take a key', async () => {
  const drained = fileOf({ upstreams: [{ ...upstreams(1)[0], drain: true }] });
  await expectFailure(['locate', '-c', drained, 'a'], 1, 'every backend of default is draining');
  await expectFailure(
    ['locate', '-c', fileOf({ routes: routed.routes }), '--url', '/'],
    1,
    'no route matches',
  );
});

it('refuses a line that does not end', () =>
  expectFailure(['locate', '-c', fileOf(routed)], 1, 'longer than 1 MiB', 'x'.repeat(2 ** 21)));
