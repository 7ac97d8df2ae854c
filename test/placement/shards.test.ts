import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { hashBytes } from '../../src/placement/hash.js';
import type { Member } from '../../src/placement/placement.js';
import { anyKeys, equal, keys, place, RUNS, weighted } from './fixtures.js';

describe('jump', () => {
  /** The paper's code, in 64-bit arithmetic. */
  function jump(hash: number, buckets: number): number {
    let key = BigInt(hash);
    let bucket = -1;
    for (let next = 0; next < buckets; ) {
      bucket = next;
      key = BigInt.asUintN(64, key * 2862933555777941757n + 1n);
      next = Math.trunc((bucket + 1) * (2 ** 31 / Number((key >> 33n) + 1n)));
    }
    return bucket;
  }

  it("agrees with the paper's code", () => {
    const property = fc.property(fc.integer({ min: 1, max: 3000 }), anyKeys, (size, sample) => {
      const placement = place(equal(size), { algorithm: 'jump' });
      for (const key of sample) expect(placement.owner(key)).toBe(jump(hashBytes(key, 0), size));
    });
    fc.assert(property, RUNS);
  });

  it('moves keys only to a member added at the end', () => {
    const [four, five] = [place(equal(4), { algorithm: 'jump' }), place(equal(5), { algorithm: 'jump' })];
    const moved = keys(10_000).filter((key) => four.owner(key) !== five.owner(key));
    expect(new Set(moved.map((key) => five.owner(key)))).toEqual(new Set([4]));
    expect(moved.length / 10_000).toBeCloseTo(0.2, 1);
  });
});

describe('slots', () => {
  const stating = (...ranges: [number, number][][]): Member[] =>
    ranges.map((slots, index) => ({ id: `s${index}`, weight: 1, slots }));
  const counts = (members: Member[]): number[] => {
    const placement = place(members, { algorithm: 'slots' });
    return members.map((_, index) => placement.points(index));
  };

  it.each([
    ['somekey', 11058],
    ['foo{hash_tag}', 2515],
    ['123456789', 0x31c3],
  ])('puts %s in slot %i', (key, slot) => {
    const members = stating([[0, slot - 1]], [[slot, slot]], [[slot + 1, 16383]]);
    expect(place(members, { algorithm: 'slots' }).owner(key)).toBe(1);
  });

  it('splits the slots in list order', () => {
    expect(counts(equal(3))).toEqual([5461, 5462, 5461]);
    expect(counts(weighted([1, 3]))).toEqual([4096, 12288]);
  });

  it('refuses gaps, overlaps and ranges out of bounds', () => {
    expect(() => counts(stating([[0, 99]], [[101, 16383]]))).toThrow('slot 100 is given to no member');
    expect(() => counts(stating([[0, 100]], [[100, 16383]]))).toThrow('slot 100 is given to both s0 and s1');
    expect(() => counts(stating([[0, 16384]]))).toThrow('s0: 0-16384 is not a range of slots');
  });
});

it('ketama still lists a member whose points all belong to another', () => {
  const members = ['a', 'a:', 'b'].map((id) => ({ id, weight: 1 }));
  const placement = place(members, { algorithm: 'ketama' });
  expect(placement.preference('key', 3).at(-1)).toBe(1);
  expect(placement.first('key', { accepts: (index) => index === 1 })).toBe(1);
});
