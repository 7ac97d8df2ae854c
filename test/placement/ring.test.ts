import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { toByteString } from '../../src/placement/bytes.js';
import { derive, hashBytes, mix } from '../../src/placement/hash.js';
import { finish, type Member } from '../../src/placement/placement.js';
import {
  anyKeys,
  anyMembers,
  anyShape,
  anyWeight,
  countShares,
  equal,
  keys,
  order,
  place,
  RUNS,
  weighted,
} from './fixtures.js';

/** The definition in docs/placement.md, by brute force. */
function score({ id, weight }: Member, key: string, virtualNodes: number, probes: number): number {
  const [seed, mask] = [hashBytes(toByteString(id), 0), hashBytes(toByteString(id), 1)];
  let least = Number.POSITIVE_INFINITY;
  for (let n = 0; n < virtualNodes; n++) {
    for (let p = 0; p < probes; p++) {
      least = Math.min(least, (mix(derive(seed, n) ^ mask) - derive(hashBytes(key, 0), p)) >>> 0);
    }
  }
  return least / weight;
}

it('ranks members by their scores', () => {
  const property = fc.property(anyMembers, anyShape, anyKeys, (members, shape, sample) => {
    const placement = place(members, shape);
    for (const key of sample) {
      const scores = members.map((member) => score(member, key, shape.virtualNodes, shape.probes));
      const listed = placement.preference(key, members.length).map((index) => scores[index]);
      expect(listed).toEqual(scores.toSorted((a, b) => a - b));
    }
  });
  fc.assert(property, RUNS);
});

it('settles a collision of points by id', () => {
  const seen = new Map<number, string>();
  let pair: string[] = [];
  for (let n = 0; pair.length === 0; n++) {
    const id = `backend-${n}`;
    const point = mix(derive(hashBytes(id, 0), 0) ^ hashBytes(id, 1));
    const other = seen.get(point);
    if (other) pair = [other, id].sort();
    seen.set(point, id);
  }
  for (const ids of [pair, pair.toReversed()]) {
    const members = ids.map((id) => ({ id, weight: 1 }));
    const placement = place(members, { virtualNodes: 1 });
    expect(order(placement, 'key')).toEqual(pair);
    expect(ids[placement.owner('key')]).toBe(pair[0]);
  }
});

describe.each(['ring', 'ketama'] as const)('%s moves no key between the others', (algorithm) => {
  const anyChange = anyMembers.chain((members) =>
    fc.record({
      members: fc.constant(members),
      shuffled: fc.shuffledSubarray(members, { minLength: members.length }),
      changed: fc.constantFrom(...members).map((member) => member.id),
    }),
  );

  it('when one member is added or removed, in any list order', () => {
    const property = fc.property(
      anyChange,
      anyShape,
      anyKeys,
      ({ members, shuffled, changed }, shape, sample) => {
        const rest = shuffled.filter(({ id }) => id !== changed);
        const [more, fewer] = [place(members, { algorithm, ...shape }), place(rest, { algorithm, ...shape })];
        for (const key of sample)
          expect(order(fewer, key)).toEqual(order(more, key).filter((id) => id !== changed));
      },
    );
    fc.assert(property, RUNS);
  });

  it('when one member is reweighted, in any list order', () => {
    const property = fc.property(
      anyChange,
      anyWeight,
      anyKeys,
      ({ members, shuffled, changed }, weight, sample) => {
        const next = shuffled.map((member) => (member.id === changed ? { ...member, weight } : member));
        const [before, after] = [place(members, { algorithm }), place(next, { algorithm })];
        const others = (ids: string[]): string[] => ids.filter((id) => id !== changed);
        for (const key of sample) expect(others(order(after, key))).toEqual(others(order(before, key)));
      },
    );
    fc.assert(property, { ...RUNS, numRuns: 50 });
  });
});

describe('balance over 100,000 keys', () => {
  const sample = keys(100_000);

  it('gives the busiest of 10 equal members at most 1.05 times its share', () => {
    expect(Math.max(...countShares(place(equal(10)), sample)) * 10).toBeLessThanOrEqual(1.05);
  });

  it.each([[[1, 2, 3]], [[99, 1]], [[0.5, 1, 1.5, 2.25]], [[100, 100, 200, 400]]])(
    'holds the weights %j',
    (weights) => {
      const total = weights.reduce((sum, weight) => sum + weight);
      for (const [index, share] of countShares(place(weighted(weights)), sample).entries()) {
        expect(Math.abs((share * total) / (weights[index] as number) - 1)).toBeLessThanOrEqual(0.05);
      }
    },
  );
});

it('states the shares that counting keys finds, for any shape and weights', () => {
  const sample = keys(20_000);
  const property = fc.property(anyMembers, anyShape, (members, shape) => {
    const placement = place(members, shape);
    const counted = countShares(placement, sample);
    for (const [index, share] of finish(placement.shares()).entries()) {
      const standardError = Math.sqrt((share * (1 - share)) / sample.length);
      expect(Math.abs(share - (counted[index] as number))).toBeLessThan(5 * standardError + 0.0003);
    }
  });
  fc.assert(property, { ...RUNS, numRuns: 60 });
});
