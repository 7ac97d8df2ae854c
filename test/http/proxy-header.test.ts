import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseProxyHeader } from '../../src/http/proxy-header.js';
import { v1, v2 } from '../support/proxy-header.js';

const text = (line: string) => Buffer.from(line, 'latin1');
const ipv4 = [192, 0, 2, 7, 127, 0, 0, 1, 0, 1, 0, 2];
const ipv6 = (hex: string) => Buffer.from(hex.padEnd(72, '0'), 'hex');

const VALID: [Buffer, string | undefined][] = [
  [v1('192.0.2.7'), '192.0.2.7'],
  [v1('2001:DB8:0:0::7'), '2001:db8::7'],
  [v1('::ffff:192.0.2.7'), '192.0.2.7'],
  [text('PROXY UNKNOWN\r\n'), undefined],
  [text(`PROXY UNKNOWN ${'f'.repeat(91)}\r\n`), undefined],
  [v2(1, 0x11, ipv4), '192.0.2.7'],
  [v2(1, 0x11, [...ipv4, 2, 0, 2, 13, 10]), '192.0.2.7'],
  [v2(1, 0x21, ipv6('20010db8000000000000000000000007')), '2001:db8::7'],
  [v2(1, 0x21, ipv6('00000000000000000000ffffc0000207')), '192.0.2.7'],
  [v2(1, 0x31, Buffer.alloc(216)), undefined],
  [v2(1, 0, []), undefined],
  [v2(0, 0, []), undefined],
  [v2(0, 0x11, ipv4), undefined],
];

test.each(VALID)('header %# is read, wherever it is cut and whatever follows', (header, source) => {
  for (let cut = 0; cut < header.length; cut++) {
    const needed = parseProxyHeader(header.subarray(0, cut));
    expect(needed).toBeGreaterThan(cut);
    expect(needed).toBeLessThanOrEqual(header.length);
  }
  expect(parseProxyHeader(Buffer.concat([header, text('GET /\r\n')]))).toEqual({
    length: header.length,
    source,
  });
});

test.each(
  [
    text('G'),
    text('\x16\x03'),
    text('PROXY TCP4 192.0.2.7 127.0.0.1 1 2\n'),
    text('PROXY TCP4 192.0.2.07 127.0.0.1 1 2\r\n'),
    text('PROXY TCP4 ::1 ::1 1 2\r\n'),
    text('PROXY TCP4 192.0.2.7 127.0.0.1 65536 2\r\n'),
    text(`PROXY UNKNOWN ${'f'.repeat(93)}`),
    v2(2, 0x11, ipv4),
    v2(1, 0x41, ipv4),
    v2(1, 0x13, ipv4),
    v2(1, 0x21, ipv4),
    v2(1, 0x11, Buffer.alloc(20_000)).subarray(0, 16),
  ].map((bytes) => [bytes]),
)('bad header %# is refused', (bytes) => {
  expect(parseProxyHeader(bytes)).toBe('invalid');
});

test('a damaged header is refused, awaited or read as a plain address', () => {
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 3 });
  const property = fc.property(fc.constantFrom(...VALID), edits, ([header], changes) => {
    const bytes = Buffer.from(header);
    for (const [at, byte] of changes) bytes[at % bytes.length] = byte;
    const parsed = parseProxyHeader(bytes);
    if (typeof parsed === 'number') expect(parsed).toBeGreaterThan(bytes.length);
    else if (parsed !== 'invalid') {
      expect(parsed.length).toBeLessThanOrEqual(bytes.length);
      expect(parsed.source ?? '::').toMatch(/^[\da-f.:]{2,45}$/);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 5000 });
});
