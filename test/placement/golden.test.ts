import { createHash } from 'node:crypto';
import { expect, it } from 'vitest';
import { toByteString } from '../../src/placement/bytes.js';
import { hashBytes } from '../../src/placement/hash.js';
import type { PlacementOptions } from '../../src/placement/placement.js';
import { keys, place } from './fixtures.js';

// Placement is a stored format. If this file fails, an upgrade would move users' keys: mend the code,
// never the vectors. They come from a second implementation of the format in docs/placement.md.

const MEMBERS = [
  { id: '10.0.0.1:3000', weight: 1, zone: 'a' },
  { id: '10.0.0.2:3000', weight: 2, zone: 'a' },
  { id: 'cache.internal', weight: 1, zone: 'b' },
  { id: '[2001:db8::1]:80', weight: 3, zone: 'b' },
  { id: 'zürich', weight: 1 },
  { id: 'big', weight: 1, zone: 'a' },
];
const KEYS = ['', 'a', 'alice', '203.0.113.7', '/thumbs/1.png?w=80', 'cart{42}', '日本語'];

/** A name, options, the preference lists of KEYS as member indexes, and a digest of 10,000 more lists. */
const VECTORS: [string, Partial<PlacementOptions>, string, string][] = [
  ['ring', {}, '342015 031254 430215 431025 310425 432105 034521', '4335ae9ca9f3f9e03283c40c0937ead8'],
  [
    'ring with zones',
    { spreadZones: true },
    '340215 034125 430215 431025 314025 431205 034521',
    '33fb4e591408a1c5c8dedc913bc3178e',
  ],
  [
    'ketama',
    { algorithm: 'ketama' },
    '130425 154230 351024 013425 231450 130425 321405',
    '15e877bf0e0542f0b99892e2340fc9ed',
  ],
  [
    'slots',
    { algorithm: 'slots' },
    '034152 510432 034152 314205 124350 325140 405321',
    'd3e679fb84419a4a11d2f701116ede44',
  ],
  [
    'jump',
    { algorithm: 'jump' },
    '034152 432105 532140 251403 415230 052413 205314',
    '12b24ff0371e0d4005e826c17cfefdff',
  ],
  [
    'modulo',
    { algorithm: 'modulo' },
    '034152 243105 132540 025143 512304 150243 320514',
    'cc80292a7249ef3049850cfe7f8ab8d1',
  ],
];

it.each(VECTORS)('%s places keys as it always has', (_, options, lists, digest) => {
  const placement = place(MEMBERS, options);
  const listsOf = (sample: string[]): string =>
    sample.map((key) => placement.preference(toByteString(key), MEMBERS.length).join('')).join(' ');
  expect(listsOf(KEYS)).toBe(lists);
  expect(
    createHash('sha256')
      .update(listsOf(keys(10_000)))
      .digest('hex')
      .slice(0, 32),
  ).toBe(digest);
});

it.each([
  ['', 0, 0],
  ['', 1, 0x514e28b7],
  ['test', 0, 0xba6bd213],
  ['\xff\xff\xff\xff', 0, 0x76293b50],
  ['Hello, world!', 0x9747b28c, 0x24884cba],
  ['The quick brown fox jumps over the lazy dog', 0x9747b28c, 0x2fa826cd],
])('hashes %j with seed %i as MurmurHash3 does', (bytes, seed, hash) => {
  expect(hashBytes(bytes, seed)).toBe(hash);
});

it('reads text as its UTF-8 bytes', () => {
  expect(toByteString('é€')).toBe('\xc3\xa9\xe2\x82\xac');
  expect(toByteString(new Uint8Array([0, 0x80, 0xff, 1]).subarray(1, 3))).toBe('\x80\xff');
});
