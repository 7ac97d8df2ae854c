import type { Filter } from '../placement/placement.js';
import type { Roster } from './roster.js';
import type { Upstream } from './upstream.js';

/** Nothing beats an idle backend, so a large pool's scan stops after this many. */
const ENOUGH_IDLE = 16;

/** Places requests without a key: least load by weight, ties in a rotation that follows the weights. */
export class LeastLoaded {
  readonly #upstreams: readonly Upstream[];
  readonly #roster: Roster;
  /** Stride scheduling: each pick puts a backend's next turn 1/weight later. */
  readonly #turns: Float64Array;
  #clock = 0;
  #cursor = 0;

  constructor(upstreams: readonly Upstream[], roster: Roster) {
    this.#upstreams = upstreams;
    this.#roster = roster;
    this.#turns = new Float64Array(upstreams.length);
  }

  pick(filter: Filter): number {
    const { indexes, ramp } = this.#roster;
    let best = -1;
    let bestLoad = Number.POSITIVE_INFINITY;
    let bestTurn = 0;
    let idle = 0;
    for (let seen = 0; seen < indexes.length && idle < ENOUGH_IDLE; seen++) {
      this.#cursor = (this.#cursor + 1) % indexes.length;
      const index = indexes[this.#cursor] as number;
      if (!filter.accepts(index)) continue;
      const upstream = this.#upstreams[index] as Upstream;
      const weight = upstream.backend.weight * (ramp[index] as number);
      const load = upstream.load / weight;
      const turn = (this.#turns[index] as number) + 1 / weight;
      if (load === 0) idle++;
      if (load < bestLoad || (load === bestLoad && turn < bestTurn)) {
        best = index;
        bestLoad = load;
        bestTurn = turn;
      }
    }
    if (best === -1) return best;
    // A backend that was busy or down for long must not win every tie while it catches up.
    this.#turns[best] = Math.max(bestTurn, this.#clock);
    this.#clock = this.#turns[best] as number;
    return best;
  }
}
