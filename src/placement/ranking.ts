import type { Filter } from './placement.js';

/**
 * What an algorithm supplies: a hash of a key, and an order over one or more members for each hash.
 * Hashes are signed 32-bit integers. The other methods mean what they do in `Placement`.
 */
export interface Ranking {
  hash(key: string, start: number, end: number): number;
  owner(hash: number): number;
  first(hash: number, filter: Filter): number;
  /** `count` is from 1 to the number of members. */
  preference(hash: number, count: number): number[];
  points(index: number): number;
  shares(): Generator<void, number[]>;
}

/**
 * How many points a walk may pass before it asks the filter about every member instead. That costs
 * little more than the walk has, and ends a search for something that is not there.
 */
export function patienceFor(members: number): number {
  return 32 + (members >> 2);
}
