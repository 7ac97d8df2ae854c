import fc from 'fast-check';
import { createPlacement } from '../../src/placement/create.js';
import type { Algorithm, Member, Placement, PlacementOptions } from '../../src/placement/placement.js';

export const ALGORITHMS: Algorithm[] = ['ring', 'ketama', 'slots', 'jump', 'modulo'];
export const DEFAULTS: PlacementOptions = {
  algorithm: 'ring',
  virtualNodes: 1024,
  probes: 4,
  tags: false,
  spreadZones: false,
};
export const RUNS = { seed: 20_260_101, numRuns: 100 };

export const place = (members: readonly Member[], options: Partial<PlacementOptions> = {}): Placement =>
  createPlacement(members, { ...DEFAULTS, ...options });

export const weighted = (weights: number[]): Member[] =>
  weights.map((weight, index) => ({ id: `10.0.0.${index + 1}:3000`, weight }));

export const equal = (count: number): Member[] => weighted(new Array(count).fill(1));

export const keys = (count: number): string[] => Array.from({ length: count }, (_, n) => `user-${n}`);

/** A key's whole preference list, by id. */
export const order = (placement: Placement, key: string): string[] =>
  placement.preference(key, placement.members.length).map((index) => placement.members[index]?.id ?? '');

/** The part of the keys that each member owns. */
export function countShares(placement: Placement, sample: string[]): number[] {
  const counts = placement.members.map(() => 0);
  for (const key of sample) {
    const owner = placement.owner(key);
    counts[owner] = (counts[owner] as number) + 1;
  }
  return counts.map((count) => count / sample.length);
}

export const anyKey = fc.uint8Array({ maxLength: 24 }).map((bytes) => String.fromCharCode(...bytes));
export const anyKeys = fc.array(anyKey, { minLength: 10, maxLength: 10 });
export const anyWeight = fc.constantFrom(1, 1, 1, 2, 3, 0.5, 0.01, 20);
export const anyMembers: fc.Arbitrary<Member[]> = fc.uniqueArray(
  fc.record({
    id: fc.string({ minLength: 1, unit: 'grapheme' }),
    weight: anyWeight,
    zone: fc.constantFrom('a', 'a', 'b', 'c', 'd', undefined),
  }),
  { minLength: 1, maxLength: 20, size: 'max', selector: (member) => member.id },
);
export const anyShape = fc.record({
  virtualNodes: fc.constantFrom(1, 2, 7, 64),
  probes: fc.constantFrom(1, 2, 4, 21),
});
