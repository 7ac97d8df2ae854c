import { describe, expect, it } from 'vitest';
import { parse } from 'yaml';
import { configOf, poolOf, problemsOf, UPSTREAMS, variable } from './support.js';

const CLEAN = `listen: 8081
hash:
  algorithm: ring
  virtualNodes: 64
healthCheck:
  interval: 5s
upstreams:
  - url: http://10.0.0.1:3000
    weight: 2
    drain: true
  - url: http://10.0.0.2:3000
    weight: 2
    id: café
`;
const utf16 = (text: string): Buffer => Buffer.from(text, 'utf16le');

describe('reads like the clean file', () => {
  it.each<[string, string | Buffer]>([
    ['a byte-order mark', `\uFEFF${CLEAN}`],
    ['UTF-16LE', utf16(`\uFEFF${CLEAN}`)],
    ['UTF-16BE', utf16(`\uFEFF${CLEAN}`).swap16()],
    ['UTF-16LE without a mark', utf16(CLEAN)],
    ['UTF-16BE without a mark', utf16(CLEAN).swap16()],
    ['Latin-1 in a comment', Buffer.concat([Buffer.from('# Größe é\n', 'latin1'), Buffer.from(CLEAN)])],
    ['CRLF', CLEAN.replaceAll('\n', '\r\n')],
    ['CR', CLEAN.replaceAll('\n', '\r')],
    ['document marks', `---\n${CLEAN}---\n`],
    ['JSON with tabs', JSON.stringify({ $schema: 'ringway.schema.json', ...parse(CLEAN) }, null, '\t')],
    ['quoted values', CLEAN.replace(/: (.+)/g, ': "$1"')],
    ['upper case', CLEAN.replace(/\w+:|ring|true|5s/g, (word) => word.toUpperCase())],
    [
      'snake and kebab case',
      CLEAN.replace('virtualNodes', 'virtual_nodes').replace('healthCheck', 'health-check'),
    ],
    ['no scheme and a trailing slash', CLEAN.replace(/http:\/\/(.*)/g, '$1/')],
    ['an option without a value', `${CLEAN}timeouts:\nsticky: ~\n`],
    ['merge keys', `x-big: &big {Weight: 2, URL: other}\n${CLEAN.replaceAll('weight: 2', '<<: *big')}`],
    [
      'a list of merges',
      `x-a: &a {weight: 2}\nx-b: &b {weight: 9}\n${CLEAN.replaceAll('weight: 2', '<<: [*a, *b]')}`,
    ],
  ])('%s', (_, content) => {
    expect(configOf(content)).toEqual(configOf(CLEAN));
  });
});

it('does not guess the code page of a value', () => {
  expect(problemsOf(Buffer.from(CLEAN, 'latin1'))).toEqual([expect.stringMatching(/^f:13:9: .*not UTF-8/)]);
  const key = Buffer.from(`hash: {key: query:größe}${UPSTREAMS}`, 'latin1');
  expect(problemsOf(key)).toEqual([expect.stringContaining('not UTF-8')]);
});

it("keeps the spelling of the user's own header names", () => {
  const set = { 'X-My_Name': 'é', XMyName: '1.10', remove: '', 'Max-Age': 'yes' };
  expect(poolOf(`headers: {request: {set: ${JSON.stringify(set)}}}${UPSTREAMS}`).headers.request.set).toEqual(
    set,
  );
});

describe('variables', () => {
  const header = (text: string, env: Record<string, string>): string | undefined =>
    poolOf(`headers: {request: {set: {a: '${text}'}}}${UPSTREAMS}`, env).headers.request.set.a;

  it.each([
    [`${variable('A')}-${variable('A')}`, 'one-one'],
    [variable('A:-two'), 'one'],
    [variable('EMPTY:-two'), 'two'],
    [variable('UNSET:-a:-b'), 'a:-b'],
    [variable('constructor:-none'), 'none'],
    [`$A $$ $${variable('A')}`, `$A $$ ${variable('A')}`],
    [variable('NESTED'), variable('A')],
    [variable('YAML'), 'x, b: [y] # $&'],
  ])('expand %s', (text, expected) => {
    expect(header(text, { A: 'one', EMPTY: '', NESTED: variable('A'), YAML: 'x, b: [y] # $&' })).toBe(
      expected,
    );
  });

  it('give numbers and flags, and are not read in comments', () => {
    const text = `listen: ${variable('PORT')} # ${variable('UNSET')}\nboundedLoad: ${variable('BOUND')}${UPSTREAMS}`;
    expect(configOf(text, { PORT: '81', BOUND: 'false' })).toMatchObject({
      listen: [{ address: { port: 81 } }],
      pools: [{ boundedLoad: false }],
    });
  });

  it('leave an option out only when asked to', () => {
    expect(configOf(`admin:\n  token: ${variable('T:-')}${UPSTREAMS}`).admin.token).toBeUndefined();
    expect(problemsOf(`admin:\n  token: ${variable('T')}${UPSTREAMS}`, { T: '' })).toEqual([
      'f:2:10: admin.token: must not be empty',
    ]);
  });

  it('are reported once when unset', () => {
    expect(problemsOf(`listen: ${variable('PORT')}${UPSTREAMS}`)).toEqual([
      'f:1:9: the environment variable PORT is not set',
    ]);
  });
});
