import type { PlacedPool, PoolMember } from './placed-pool.js';

/** Keys that change their backend. An id is null where every backend is draining. */
export interface Move {
  readonly from: string | null;
  readonly to: string | null;
  readonly share: number;
}

export interface Moves {
  readonly moved: number;
  /** What has to move for each backend to end with the share that it gets. */
  readonly least: number;
  /** The largest first. */
  readonly moves: readonly Move[];
}

/** For each old member, its index among the new ones: by id, or by URL if it was only renamed. */
function successors(before: readonly PoolMember[], after: readonly PoolMember[]): (number | undefined)[] {
  const oldIds = new Set(before.map(({ id }) => id));
  const byId = new Map(after.map(({ id }, index) => [id, index]));
  const byUrl = new Map(
    after.flatMap(({ id, url }, index) => (oldIds.has(id) ? [] : [[url, index] as const])),
  );
  return before.map(({ id, url }) => byId.get(id) ?? byUrl.get(url));
}

/** Counts where keys go before and after a change, in memory that does not grow with their number. */
export class MoveCounter {
  readonly #before: PlacedPool;
  readonly #after: PlacedPool;
  /** Keys by `(from + 1) * #width + (to + 1)`, as either index may be -1. */
  readonly #pairs = new Map<number, number>();
  readonly #width: number;
  #keys = 0;

  constructor(before: PlacedPool, after: PlacedPool) {
    this.#before = before;
    this.#after = after;
    this.#width = after.members.length + 1;
  }

  add(keys: readonly string[]): void {
    for (const key of keys) {
      const pair = (this.#before.choose(key) + 1) * this.#width + this.#after.choose(key) + 1;
      this.#pairs.set(pair, (this.#pairs.get(pair) ?? 0) + 1);
    }
    this.#keys += keys.length;
  }

  result(): Moves {
    const [before, after] = [this.#before.members, this.#after.members];
    const successor = successors(before, after);
    const moves: Move[] = [];
    // Net gains by new index; what removed members lose stands under undefined.
    const gains = new Map<number | undefined, number>();
    let moved = 0;
    for (const [pair, keys] of this.#pairs) {
      const from = Math.floor(pair / this.#width) - 1;
      const to = (pair % this.#width) - 1;
      const home = from < 0 ? -1 : successor[from];
      if (home === to) continue;
      moved += keys;
      gains.set(to, (gains.get(to) ?? 0) + keys);
      gains.set(home, (gains.get(home) ?? 0) - keys);
      moves.push({ from: before[from]?.id ?? null, to: after[to]?.id ?? null, share: keys / this.#keys });
    }
    const least = [...gains.values()].reduce((sum, gain) => sum + Math.max(gain, 0), 0);
    moves.sort((a, b) => b.share - a.share);
    return { moved: moved / this.#keys, least: least / this.#keys, moves };
  }
}
