import fc from 'fast-check';
import { expect, test } from 'vitest';
import { compilePathPattern } from '../../src/http/path-pattern.js';
import { startBackend } from '../support/backend.js';
import { send } from '../support/http.js';
import { runCli, startRingway } from '../support/ringway.js';

const NESTED = String.raw`^/files/((?:[\w-]+/?)+)$`;
const REPORT = '/files/reports/2026/quarterly-financial-summary.pdf';
/** An alternative that fails after so much work that the matcher records what it tries from then on. */
const SLOW_START = `^${'(?:|)'.repeat(12)}(?!)|`;

const count = fc.constantFrom(
  '',
  '',
  '',
  '*',
  '+',
  '?',
  '*?',
  '+?',
  '??',
  '{2}',
  '{0}',
  '{0,2}',
  '{1,3}?',
  '{2,}',
);
const patternsOf = (atoms: string[], maxDepth: number) =>
  fc.letrec<{ choice: string; term: string }>((tie) => ({
    choice: fc
      .array(fc.array(tie('term'), { maxLength: 3 }), { minLength: 1, maxLength: 2 })
      .map((alternatives) => alternatives.map((terms) => terms.join('')).join('|')),
    term: fc.oneof(
      { maxDepth },
      fc.tuple(fc.constantFrom(...atoms), count).map((parts) => parts.join('')),
      fc.constantFrom('a', 'b', '/', '^', '$', '\\b', '\\B'),
      fc
        .tuple(fc.constantFrom('(', '(', '(?:', '(?=', '(?!'), tie('choice'), count)
        .map(([open, body, times]) => `${open}${body})${times}`),
      fc
        .tuple(fc.constantFrom('(?<=', '(?<!', '(', '(?='), tie('choice'))
        .map((parts) => `${parts.join('')})`),
    ),
  })).choice;
const paths = fc.array(fc.string({ unit: fc.constantFrom(...'aaabb/'), maxLength: 7 }), { minLength: 8 });
const ATOMS = ['a', 'b', '.', '[^/]', '\\w', '[a/]'];

function expectSameKeys(pattern: string, samples: string[]): void {
  const regExp = new RegExp(pattern);
  expect(samples.map(compilePathPattern(pattern))).toEqual(samples.map((path) => regExp.exec(path)?.[1]));
}

test.each([
  ['', '', ATOMS, 3],
  [' once it records its tries', SLOW_START, ATOMS, 3],
  // Deeper nesting would reach the limit on work, even on these short paths.
  [' with backreferences', '', [...ATOMS, '\\1', '\\1', '\\2'], 2],
])('gives the keys that RegExp gives%s', (_name, prefix, atoms, depth) => {
  const patterns = patternsOf(atoms, depth).filter((pattern) => /\((?!\?)/.test(pattern));
  const property = fc.property(patterns, paths, (pattern, samples) =>
    expectSameKeys(prefix + pattern, samples),
  );
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

test('takes whatever syntax RegExp takes', () => {
  const pieces = [...'\\\\\\[]{}()^-,|*?.018ackpuxdé', '(?<n>', '\\k<n>', '{1}', '\\u0061', '\\x61', '\\cA'];
  const text = fc.string({ unit: fc.constantFrom(...pieces), maxLength: 7 });
  const property = fc.property(text, (body) => {
    const pattern = `(${body})`;
    try {
      new RegExp(pattern);
    } catch {
      fc.pre(false);
    }
    expectSameKeys(pattern, [body, body.replaceAll('\\', ''), '\0\x01\b\n', 'aa-8é€']);
  });
  fc.assert(property, { seed: 1, numRuns: 3000 });
});

test.each([
  ['/(?i:t(?-i:x))/(\\w+)', '/TX/a/Tx/b', 'b'],
  ['(?i:(a+)/\\1$)', 'aA/Aa', 'aA'],
  ['(?s:(.+))', 'a\nb', 'a\nb'],
  ['(?m:^(b)$)', 'a\nb\nc', 'b'],
  ['((?:(?<n>a)|(?<n>b))\\k<n>)', 'abb', 'bb'],
])('knows %s, which newer versions of Node accept', (pattern, path, key) => {
  expect(compilePathPattern(pattern)(path)).toBe(key);
});

// Anything worse than linear time would not end on a path of this length.
const long = 'a'.repeat(200_000);
test.each([
  '(?:a+)+$',
  '(?:a|a)*$',
  '(?:a*)*b',
  'a*a*?a*b',
  '(?=(?:a+)+$)',
  '(?=(?:a|b)*!)b',
  '(?<=^(?:a|aa)*)b',
  '(?<!b(?:a*)*)b',
  'a{1,50000}a{2,50000}?b',
  '(?:a{1,9}){1,9}b',
])('finds the key behind a long path that %s fails on', (hard) => {
  expect(compilePathPattern(`${hard}|!(\\w+)!`)(`${long}!key!`)).toBe('key');
});

test('finds a group inside a lookaround that is passed at every position', () => {
  expect(compilePathPattern('(?=(?:a|b)*!(\\w+))!')(`${long}!key`)).toBe('key');
});

test.each(['^(a+)+\\1$|(!)', '((?:a?){1000000000})!', '(?:(?:a|a){1,5000}){1,5000}(b)'])(
  '%s gives up, and gives no key',
  (pattern) => expect(compilePathPattern(pattern)(`${long}!`)).toBeUndefined(),
);

test('a large count or a backreference still matches an ordinary path', () => {
  expectSameKeys('^/((?:\\w+/){2,1000000000})', ['/a/b/c/d', '/a/b']);
  expectSameKeys('/(\\w+)/\\1/', [`/${'x/y/'.repeat(2000)}ab/ab/`]);
});

test.each([NESTED, NESTED.replace('$', '\\1$')])(
  'the proxy answers under %s, by the next key source',
  async (pattern) => {
    const backend = await startBackend('a');
    const ringway = await startRingway({
      hash: { key: [`path:${pattern}`, 'ip'] },
      upstreams: [backend.url],
    });
    expect((await send(ringway.url + REPORT)).text).toBe('a');
    const located = await runCli(['locate', '-c', ringway.file, '--url', REPORT, '--json']);
    expect(JSON.parse(located.stdout)).toMatchObject({ source: 'ip' });
  },
);
