import { BlockList } from 'node:net';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { JsonDocument } from '../../src/balancer/body-keys.js';
import { KeyReader } from '../../src/balancer/key.js';
import { parsePool } from '../../src/config/load.js';
import { utf8 } from '../support/raw.js';

const reader = (key: string, options = {}) =>
  new KeyReader(parsePool({ hash: { key, ...options }, upstreams: ['a.invalid'] }).hash);
const read = (key: string, request: object, options = {}) =>
  reader(key, options).read({ target: '/', headers: [], clientIp: '', ...request });
const inBody = (key: string, body: unknown) =>
  read(key, { json: new JsonDocument(Buffer.from(typeof body === 'string' ? body : JSON.stringify(body))) });

test.each([
  ['json:/a/1/b', '{"a":[0,{"b":"zoë"}]}', utf8('zoë')],
  ['json:/a~1b/c~0d', '{"a/b":{"c~d":true}}', 'true'],
  ['json:/id', '\uFEFF{"id":42}', '42'],
  ['json:/id', '{"note":"1 \\" 2","id":12345678901234567891}', '12345678901234567891'],
  ['json:/id', '{"id":null}', undefined],
  ['json:/id', '{"id":{}}', undefined],
  ['json:/constructor/name', '{}', undefined],
  ['json:/length', '[1]', undefined],
])('%s of %s is %s', (source, body, key) => {
  expect(inBody(source, body)).toBe(key);
});

test('a token gives its claim, whatever else it holds, and anything else gives none', () => {
  const claim = (authorization: string) => read('jwt:sub', { headers: ['Authorization', authorization] });
  const token = (claims: object) =>
    `eyJhbGciOiJub25lIn0.${Buffer.from(JSON.stringify(claims)).toString('base64url')}.c2ln`;
  expect([
    claim(`Bearer ${token({ sub: 'zoë', exp: 1 })}`),
    claim(`bearer  ${token({ exp: 2, sub: 'zoë' })}`),
  ]).toEqual([utf8('zoë'), utf8('zoë')]);
  for (const other of [
    `Basic ${token({ sub: 'a' })}`,
    `Bearer ${token({})}`,
    'Bearer opaque',
    'Bearer a.b.c',
  ])
    expect(claim(other)).toBeUndefined();
});

describe('ip with bits', () => {
  test.each([
    ['192.0.2.77', '192.0.2.0'],
    ['2001:db8:1:2:a:b:c:d', '2001:db8:1:2::'],
    ['fe80::1%eth0', 'fe80::'],
    ['::1', '::'],
  ])('%s is %s', (clientIp, key) => {
    expect(read('ip:24,64', { clientIp })).toBe(key);
  });

  test('any address is in the network that is its key, and that is its own key', () => {
    const property = fc.property(
      fc.oneof(fc.ipV4(), fc.ipV6()),
      fc.integer({ min: 1, max: 32 }),
      fc.integer({ min: 1, max: 79 }),
      (clientIp, v4, v6) => {
        const family = clientIp.includes(':') ? 'ipv6' : 'ipv4';
        const key = read(`ip:${v4},${v6}`, { clientIp }) as string;
        const network = new BlockList();
        network.addSubnet(key, family === 'ipv4' ? v4 : v6, family);
        expect([network.check(clientIp, family), read(`ip:${v4},${v6}`, { clientIp: key })]).toEqual([
          true,
          key,
        ]);
      },
    );
    fc.assert(property, { seed: 1, numRuns: 200 });
  });
});

test.each([
  ['path', '/u/a%40x%2fb%zz?q', '/u/a@x%2Fb%zz'],
  ['path:^/u/([^/]+@x)', '/%75/a%40x/files', 'a@x'],
  ['uri', '/a%40x?q=%40', '/a@x?q=%40'],
])('with decodePath, %s of %s is %s', (source, target, key) => {
  expect(read(source, { target }, { decodePath: true })).toBe(key);
  expect(read(source, { target })).not.toBe(key);
});

describe('prompt', () => {
  const key = (body: object) => inBody('prompt', { model: 'm', ...body });
  const system = { role: 'system', content: 'Be brief.' };
  const user = (content: unknown) => ({ role: 'user', content });
  const answer = { role: 'assistant', content: 'Hello.' };
  const template = (question: string) =>
    `${'rules '.repeat(500)}<|im_start|>user\n${question}<|im_end|>\n<|im_start|>assistant\n`;

  test.each([
    [
      'chats',
      (q) => ({ messages: [system, user(q)] }),
      (q) => ({
        messages: [system, user([{ type: 'text', text: q, cache_control: {} }]), answer, user('More')],
      }),
    ],
    [
      'chats with a greeting',
      (q) => ({ messages: [answer, user(q)] }),
      (q) => ({ messages: [answer, user(q), answer, user('More')] }),
    ],
    [
      'responses',
      (q) => ({ instructions: 'x', input: q }),
      (q) => ({ instructions: 'x', input: [user(q), { type: 'function_call' }] }),
    ],
    [
      'templated completions',
      (q) => ({ prompt: template(q) }),
      (q) => ({ prompt: [`${template(q)}Hello.<|im_end|>More`] }),
    ],
    [
      'plain completions',
      (q) => ({ prompt: q.repeat(1024) }),
      (q) => ({ prompt: `${q.repeat(1024)} and more` }),
    ],
  ])('%s keep their key from turn to turn, and differ by their question and model', (_, first, later) => {
    expect(key(later('a'))).toBe(key(first('a')));
    expect(new Set([key(first('a')), key(first('b')), key({ ...first('a'), model: 'other' })]).size).toBe(3);
  });

  // The first 32 hex digits of: printf 'm\0\0Be brief.\0a' | sha256sum
  test('the key has its golden value, unless the client names one', () => {
    expect(key({ messages: [system, user('a')] })).toBe('82bc66a1e705d1eadca7669b18f126fa');
    expect([
      key({ prompt_cache_key: 'k', input: 'a' }),
      key({ conversation: { id: 'c' }, input: 'a' }),
      key({}),
    ]).toEqual(['k', 'c', undefined]);
  });

  test('no JSON value makes it throw', () => {
    const body = fc.dictionary(
      fc.constantFrom('messages', 'input', 'prompt', 'model', 'instructions'),
      fc.jsonValue(),
    );
    fc.assert(
      fc.property(body, (each) => ['string', 'undefined'].includes(typeof inBody('prompt', each))),
      { seed: 1, numRuns: 300 },
    );
    expect(inBody('prompt', `{"prompt":${'['.repeat(100_000)}${']'.repeat(100_000)}}`)).toBeUndefined();
  });
});
