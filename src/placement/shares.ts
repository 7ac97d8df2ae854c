import type { Placement } from './placement.js';

/** The part of all possible keys that each member owns, in the order of `members`. Yields between slices. */
export function measureShares(placement: Placement): Generator<void, number[]> {
  return placement.shares();
}
