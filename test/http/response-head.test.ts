import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BadHeadError, HeadTidier } from '../../src/http/response-head.js';

const RUNS = { seed: 14, numRuns: 300 };

/** The head and all after it, the cause of a refusal, or undefined while the head is not whole. */
function read(pieces: string[], limit = 4096) {
  const tidier = new HeadTidier(limit);
  try {
    for (const [index, piece] of pieces.entries()) {
      const whole = tidier.add(piece);
      if (whole) return { head: whole.head, rest: whole.rest + pieces.slice(index + 1).join('') };
    }
    return undefined;
  } catch (error) {
    if (error instanceof BadHeadError) return error.message;
    throw error;
  }
}

const splits = (text: string) => [
  [...text],
  ...[...text].map((_, at) => [text.slice(0, at), text.slice(at)]),
];
const end = fc.constantFrom('\r\n', '\n');
const blanks = fc.constantFrom('', ' ', '\t ');

test('an untidy head keeps its meaning, split at any byte', () => {
  const field = fc.tuple(
    fc.stringMatching(/^X-[a-z]{1,5}$/),
    blanks,
    blanks,
    fc.stringMatching(/^[!-~\xa0]{0,6}$/),
    end,
  );
  fc.assert(
    fc.property(end, fc.array(field, { maxLength: 4 }), end, fc.string(), (first, fields, last, rest) => {
      const lines = fields.map(
        ([name, before, after, value, eol]) => `${name}${before}:${after}${value}${after}${eol}`,
      );
      const head = `HTTP/1.1 200 OK\r\n${fields.map(([name, , , value]) => `${name}: ${value}\r\n`).join('')}\r\n`;
      for (const pieces of splits(`HTTP/1.1 200 OK${first}${lines.join('')}${last}${rest}`))
        expect(read(pieces)).toEqual({ head, rest });
    }),
    RUNS,
  );
});

test('any bytes give one result however they are split, and never a head with two framings', () => {
  const part = fc.constantFrom(
    ...[
      '\n',
      '\r\n',
      '\r',
      ' ',
      ':',
      ',',
      '\0',
      '2',
      '3',
      'a',
      '\nContent-Length: 2',
      '\nA: ',
      '\nTransfer-Encoding: chunked',
    ],
  );
  let accepted = 0;
  fc.assert(
    fc.property(fc.array(part, { maxLength: 8 }), (parts) => {
      const text = `HTTP/1.1 200 OK${parts.join('')}\n\n`;
      const result = read([text]);
      for (const pieces of splits(text)) expect(read(pieces)).toEqual(result);
      if (typeof result !== 'object') return;
      accepted++;
      expect(result.head).toMatch(/^HTTP\/1\.1 200 [ -~]*\r\n([\w-]+: [ -~]*\r\n)*\r\n$/);
      expect(result.head.split(/^(?:Content-Length|Transfer-Encoding):/m).length).toBeLessThanOrEqual(2);
    }),
    RUNS,
  );
  expect(accepted).toBeGreaterThan(50);
});

test.each(['HTTP/1.1 200 OK\nA: '.padEnd(101, 'a'), '\n'.repeat(101)])(
  '%j is over a limit of 100',
  (text) => {
    expect(read([...text], 100)).toBe('its head is too large');
  },
);
