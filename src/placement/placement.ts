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
  /** A preference list takes distinct zones first. */
  readonly spreadZones: boolean;
}

/** A pure test of a member's index. It may be asked in any order, and more than once, and must not call `first`. */
export interface Filter {
  accepts(index: number): boolean;
}

/**
 * Maps a key to an order over the members. A key is a byte string, one character per byte, as Node
 * reads it off the wire. Members are named by their index in `members`.
 */
export interface Placement {
  /** In the order in which they were given. */
  readonly members: readonly Member[];
  /** The head of the key's preference list, or -1 without members. */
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
