import type { Filter, Member, Placement } from './placement.js';
import type { Ranking } from './ranking.js';

/** A ranking of hashes as a placement of keys. */
export class KeyedPlacement implements Placement {
  readonly members: readonly Member[];
  /** Absent without members. */
  readonly #ranking: Ranking | undefined;
  readonly #tags: boolean;

  constructor(members: readonly Member[], ranking: Ranking | undefined, tags: boolean) {
    this.members = members;
    this.#ranking = ranking;
    this.#tags = tags;
  }

  owner(key: string): number {
    const ranking = this.#ranking;
    return ranking ? ranking.owner(this.#hash(ranking, key)) : -1;
  }

  first(key: string, filter: Filter): number {
    const ranking = this.#ranking;
    return ranking ? ranking.first(this.#hash(ranking, key), filter) : -1;
  }

  preference(key: string, count: number): number[] {
    const ranking = this.#ranking;
    const length = Math.min(Math.floor(count), this.members.length);
    return ranking && length > 0 ? ranking.preference(this.#hash(ranking, key), length) : [];
  }

  points(index: number): number {
    return this.#ranking?.points(index) ?? 0;
  }

  *shares(): Generator<void, number[]> {
    return this.#ranking ? yield* this.#ranking.shares() : [];
  }

  /** Redis Cluster's rule: a tag is what stands between the first `{` and the next `}`, unless that is nothing. */
  #hash(ranking: Ranking, key: string): number {
    const open = this.#tags ? key.indexOf('{') : -1;
    const close = open < 0 ? -1 : key.indexOf('}', open + 1);
    return close > open + 1 ? ranking.hash(key, open + 1, close) : ranking.hash(key, 0, key.length);
  }
}
