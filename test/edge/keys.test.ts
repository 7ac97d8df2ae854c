import { expect, test } from 'vitest';
import { startBackends } from '../support/backend.js';
import { type SendOptions, send } from '../support/http.js';
import { utf8 } from '../support/raw.js';
import { runCli, startRingway } from '../support/ringway.js';
import { sharedProxy } from '../support/shared-proxy.js';
import { BY_KEY, makeKeys, ringOf, upstreamsOf, whoServes } from '../support/traffic.js';

const serve = sharedProxy();

// Given a word, a request that holds it and the key that Ringway must read from it.
type Case = (word: string, index: number) => [SendOptions, string];
const LIST = [{ header: 'x-user' }, { cookie: 'sid' }, { query: 'tenant' }, 'path'];

test.each<[string, unknown, Case]>([
  ['a header', 'header:X-User', (word) => [{ headers: { 'x-USER': word } }, word]],
  [
    'a cookie',
    { cookie: 'sid' },
    (word) => [{ headers: { cookie: `xsid=1; a=sid=2; sid=${word}; z=3` } }, word],
  ],
  ['a cookie with = in it', 'cookie:sid', (word) => [{ headers: { cookie: `sid=${word}==` } }, `${word}==`]],
  ['a query value', 'query:t', (word) => [{ path: `/?at=1&t=${word}&t=2` }, word]],
  ['an encoded query value', 'query:t', (word) => [{ path: `/?t=${word}%20%C3%A9` }, utf8(`${word} é`)]],
  ['a badly encoded query value', 'query:t', (word) => [{ path: `/?t=${word}%zz%` }, `${word}%zz%`]],
  ['the path', 'path', (word) => [{ path: `/${word}%2F?a=1` }, `/${word}%2F`]],
  ['a part of the path', { path: '/tenants/([^/]+)' }, (word) => [{ path: `/tenants/${word}/a` }, word]],
  ['the uri', 'uri', (word) => [{ path: `/a?${word}` }, `/a?${word}`]],
  ['the host', 'host', (word) => [{ headers: { host: `${word}.Example:81` } }, `${word}.example`]],
  ['the first of a list', LIST, (word) => [{ headers: { cookie: 'sid=1', 'x-user': word } }, word]],
  ['a list, past absent values', LIST, (word) => [{ path: `/?tenant=${word}` }, word]],
  [
    'a list, past empty values',
    LIST,
    (word) => [{ path: `/${word}?tenant=`, headers: { 'x-user': '', cookie: 'sid=' } }, `/${word}`],
  ],
  ['the peer, whatever it claims', 'ip', (_, index) => [forwardedFor(`203.0.113.${index}`), '127.0.0.1']],
])('the key can be %s', (_, key, build) => expectPlaced({ hash: { key } }, build));

test.each<[string, Case]>([
  ['the client', (_, index) => [forwardedFor(`203.0.113.${index}`), `203.0.113.${index}`]],
  [
    'the last address that is not trusted',
    (_, index) => [forwardedFor(`198.51.100.1, 203.0.113.${index}, 192.0.2.9`), `203.0.113.${index}`],
  ],
  [
    'a mapped address as IPv4',
    (_, index) => [forwardedFor(`::ffff:203.0.113.${index}`), `203.0.113.${index}`],
  ],
])('behind trusted proxies the default key is %s', (_, build) =>
  expectPlaced({ trustedProxies: ['127.0.0.1', '192.0.2.0/24'] }, build),
);

function forwardedFor(value: string): SendOptions {
  return { headers: { 'x-forwarded-for': value } };
}

async function expectPlaced(config: object, build: Case): Promise<void> {
  const backends = await startBackends(4);
  const { url } = await serve({ ...config, upstreams: upstreamsOf(backends) });
  const ring = ringOf(backends);
  for (const [request, key] of makeKeys(16).map(build)) {
    expect((await send(url, request)).text, key).toBe(ring.owner(key));
  }
}

test('locate and the wire agree, also beyond ASCII', async () => {
  const { url, file } = await serve({ ...BY_KEY, upstreams: upstreamsOf(await startBackends(4)) });
  const keys = [...makeKeys(10, 'zoë'), ...makeKeys(10, '日本')];
  const served = await whoServes(url, keys.map(utf8));
  const { stdout } = await runCli(['locate', '--config', file, ...keys]);
  expect(stdout.trim().split('\n')).toEqual(keys.map((key, index) => `${key}\t${served[index]}`));
});

test('60 requests with no key are spread evenly', async () => {
  const backends = await startBackends(3);
  const { url } = await serve({ ...BY_KEY, upstreams: upstreamsOf(backends) });
  for (let count = 0; count < 60; count++) await send(url);
  expect(backends.map(({ requests }) => requests.length)).toEqual([20, 20, 20]);
});

test('a replica with the upstreams in another order places keys alike', async () => {
  const upstreams = upstreamsOf(await startBackends(5));
  const first = await serve({ ...BY_KEY, upstreams });
  const second = await startRingway({ ...BY_KEY, upstreams: upstreams.toReversed() });
  const placed = await whoServes(first.url, makeKeys(200));
  expect(new Set(placed).size).toBe(5);
  expect(await whoServes(second.url, makeKeys(200))).toEqual(placed);
});

test('weights 1,1,1 to 1,1,3 move keys only to the third', async () => {
  const [a, b, c] = upstreamsOf(await startBackends(3));
  const ringway = await serve({ ...BY_KEY, upstreams: [a, b, c] });
  const before = await whoServes(ringway.url, makeKeys(200));
  await ringway.reload({ ...BY_KEY, upstreams: [a, b, { ...c, weight: 3 }] });
  const moved = (await whoServes(ringway.url, makeKeys(200))).filter((id, index) => id !== before[index]);
  expect(new Set(moved)).toEqual(new Set(['b2']));
});
