/** What placement knows of a backend. */
export interface Member {
  readonly id: string;
  readonly weight: number;
  readonly zone?: string | undefined;
  /** Inclusive slot ranges, for the `slots` algorithm. */
  readonly slots?: readonly (readonly [number, number])[] | undefined;
}

export type Algorithm = 'ring' | 'ketama' | 'jump' | 'slots' | 'modulo';

export interface PlacementOptions {
  readonly algorithm: Algorithm;
  readonly virtualNodes: number;
  readonly probes: number;
  /** Hash only the `{tag}` of a key that has one. `slots` always does. */
  readonly tags: boolean;
  /** Start each key's preference list with one member from every zone. */
  readonly spreadZones: boolean;
}

/**
 * Says whether a member may be chosen. It must have no side effects, because it is asked in any order and
 * more than once. It must not call `first`, which reuses its working memory between calls.
 */
export interface Filter {
  accepts(index: number): boolean;
}

/**
 * Gives each key a preference list: all members, from its owner to its last resort. A key is a byte string,
 * one character per byte, as Node reads it off the wire.
 * Members are named by their index in `members`.
 */
export interface Placement {
  /** In the order in which they were given. */
  readonly members: readonly Member[];
  /** The first member of the key's preference list, or -1 without members. */
  owner(key: string): number;
  /** The first member of the key's preference list that the filter accepts, or -1. */
  first(key: string, filter: Filter): number;
  /** The first `count` members of the key's preference list. */
  preference(key: string, count: number): number[];
  /** How many points or slots a member has. */
  points(index: number): number;
  /** The part of all possible keys that each member owns. Yields between slices of the work. */
  shares(): Generator<void, number[]>;
}

/**
 * What each algorithm implements. It hashes a key, and orders the members (at least one) for that hash.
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
 * Long work, such as building a placement, is a generator that yields now and then so that a server can go
 * on serving. This runs such a generator to its end without a pause.
 */
export function finish<T>(steps: Generator<void, T>): T {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}
