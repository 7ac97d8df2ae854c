import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { buildPlacement } from '../../src/placement/create.js';
import { finish, type Member } from '../../src/placement/placement.js';
import { buildTiered } from '../../src/placement/tiers.js';
import {
  ALGORITHMS,
  anyKeys,
  anyMembers,
  anyShape,
  countShares,
  DEFAULTS,
  equal,
  keys,
  order,
  place,
  RUNS,
  weighted,
} from './fixtures.js';

const anyMask = fc.integer({ min: 0, max: 10 }).chain((tenths) =>
  fc.array(
    fc.noBias(fc.integer({ min: 0, max: 9 })).map((draw) => draw < tenths),
    { minLength: 20, maxLength: 20 },
  ),
);

describe.each(ALGORITHMS)('%s', (algorithm) => {
  it('places nothing without members', () => {
    const placement = place([], { algorithm });
    expect(placement.owner('key')).toBe(-1);
    expect(placement.first('key', { accepts: () => true })).toBe(-1);
    expect(placement.preference('key', 3)).toEqual([]);
    expect(finish(placement.shares())).toEqual([]);
  });

  it('lists every member once, the owner first, and a shorter list is a prefix', () => {
    const property = fc.property(
      anyMembers,
      anyShape,
      fc.boolean(),
      anyKeys,
      (members, shape, spreadZones, sample) => {
        const placement = place(members, { algorithm, spreadZones, ...shape });
        for (const key of sample) {
          const list = placement.preference(key, Number.POSITIVE_INFINITY);
          expect(list.toSorted((a, b) => a - b)).toEqual([...members.keys()]);
          expect(placement.owner(key)).toBe(list[0]);
          for (const count of [0, 1, 3])
            expect(placement.preference(key, count)).toEqual(list.slice(0, count));
        }
      },
    );
    fc.assert(property, RUNS);
  });

  it('gives as `first` the first accepted member of the preference list, with zones and backups too', () => {
    const property = fc.property(
      fc.record({ members: anyMembers, shape: anyShape, spreadZones: fc.boolean() }),
      fc.record({ backups: anyMask, accepted: anyMask, sample: anyKeys }),
      ({ members, shape, spreadZones }, { backups, accepted, sample }) => {
        const tiered = members.map((member, index) => ({ ...member, backup: backups[index] === true }));
        const placement = finish(buildTiered(tiered, { ...DEFAULTS, algorithm, spreadZones, ...shape }));
        const accepts = (index: number): boolean => accepted[index] === true;
        for (const key of sample) {
          const expected = placement.preference(key, members.length).find(accepts) ?? -1;
          expect(placement.first(key, { accepts })).toBe(expected);
        }
      },
    );
    fc.assert(property, { ...RUNS, numRuns: 300 });
  });

  it.each([false, true])(
    'finds the few accepted among 1,000 with few questions (zones: %s)',
    (spreadZones) => {
      const members = equal(1000).map((member, index) => ({ ...member, zone: `zone-${index % 3}` }));
      const placement = place(members, { algorithm, spreadZones });
      const sample = keys(50);
      const lists = sample.map((key) => placement.preference(key, 1000));
      const cases: [(index: number) => boolean, number][] = [
        [(index) => index >= 900, 100],
        [(index) => index === 500, 4000],
        [() => false, 1500],
      ];
      for (const [test, mostQuestions] of cases) {
        let questions = 0;
        const accepts = (index: number): boolean => {
          questions++;
          return test(index);
        };
        expect(sample.map((key) => placement.first(key, { accepts }))).toEqual(
          lists.map((list) => list.find(test) ?? -1),
        );
        expect(questions / sample.length).toBeLessThan(mostQuestions);
      }
    },
  );

  it('takes the best of each zone first, then the rest, both in rank order', () => {
    const property = fc.property(anyMembers, anyShape, anyKeys, (members, shape, sample) => {
      const plain = place(members, { algorithm, ...shape });
      const spread = place(members, { algorithm, ...shape, spreadZones: true });
      const zoneOf = (index: number): string | number => members[index]?.zone ?? index;
      for (const key of sample) {
        const ranked = plain.preference(key, members.length);
        const leads = (index: number): boolean =>
          ranked.find((each) => zoneOf(each) === zoneOf(index)) === index;
        const expected = [...ranked.filter(leads), ...ranked.filter((index) => !leads(index))];
        expect(spread.preference(key, members.length)).toEqual(expected);
      }
    });
    fc.assert(property, RUNS);
  });

  it('lists backups last, and they disturb nobody', () => {
    const members = equal(7).map((member, index) => ({ ...member, backup: index % 3 === 0 }));
    const tiered = finish(buildTiered(members, { ...DEFAULTS, algorithm }));
    const [regular, backups] = [false, true].map((backup) =>
      members.filter((each) => each.backup === backup),
    );
    const tiers = [regular, backups].map((tier) => place(tier as Member[], { algorithm }));
    for (const key of keys(200)) {
      expect(order(tiered, key)).toEqual(tiers.flatMap((tier) => order(tier, key)));
      expect(tiered.owner(key)).toBe(tiered.preference(key, 1)[0]);
    }
    expect(finish(tiered.shares()).map((share) => share === 0)).toEqual(members.map((each) => each.backup));
  });

  it("spreads a failed member's keys over all the others", () => {
    const placement = place(equal(6), { algorithm });
    const orphans = keys(30_000).filter((key) => placement.owner(key) === 2);
    const heirs = orphans.map((key) => placement.first(key, { accepts: (index) => index !== 2 }));
    for (const heir of [0, 1, 3, 4, 5]) {
      expect(heirs.filter((index) => index === heir).length / heirs.length).toBeGreaterThan(0.12);
    }
  });

  it('states the shares that counting keys finds', () => {
    const placement = place(weighted([1, 1, 2, 3, 5]), { algorithm });
    const counted = countShares(placement, keys(100_000));
    const shares = finish(placement.shares());
    expect(shares.reduce((sum, share) => sum + share)).toBeCloseTo(1, 9);
    for (const [index, share] of shares.entries()) expect(share).toBeCloseTo(counted[index] as number, 2);
  });

  it("follows Redis Cluster's rule for tags", () => {
    const tagged = place(equal(12), { algorithm, tags: true });
    const plain = place(equal(12), { algorithm });
    const hashed = {
      'a{user}b': 'user',
      '{a}{b}': 'a',
      'x{{y}}': '{y',
      '}{z}': 'z',
      'a{}{b}': 'a{}{b}',
      'a{b': 'a{b',
    };
    for (const [key, part] of Object.entries(hashed)) expect(order(tagged, key)).toEqual(order(plain, part));
    const owners = new Set(keys(50).map((key) => plain.owner(`{same}${key}`)));
    expect(owners.size === 1).toBe(algorithm === 'slots');
  });

  it('refuses duplicate ids and weights that are not positive', () => {
    expect(() => place([...equal(2), ...equal(1)], { algorithm })).toThrow(
      'two members have the id 10.0.0.1:3000',
    );
    for (const weight of [0, -1, Number.NaN, Number.POSITIVE_INFINITY]) {
      expect(() => place(weighted([weight]), { algorithm })).toThrow('the weight must be a number above 0');
    }
  });
});

it('builds a large ring in many slices', () => {
  expect([...buildPlacement(equal(1000), DEFAULTS)].length).toBeGreaterThan(300);
});

it('refuses a ring that is empty or too large', () => {
  expect(() => place(equal(2), { virtualNodes: 0 })).toThrow('virtualNodes must be a whole number above 0');
  expect(() => place(equal(2), { probes: 1.5 })).toThrow('probes must be a whole number above 0');
  expect(() => place(equal(2), { virtualNodes: 1e9 })).toThrow('a ring holds at most');
  expect(() => place(equal(65_536))).toThrow('at most 65535 members');
});
