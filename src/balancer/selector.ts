import { hashBytes } from '../placement/hash.js';
import type { Filter, Placement } from '../placement/placement.js';
import { type Bound, hasRoom, limitOf } from './bound.js';
import { LeastLoaded } from './least-loaded.js';
import { Roster, type RosterOptions } from './roster.js';
import type { Upstream } from './upstream.js';

export interface SelectorOptions extends RosterOptions {
  readonly boundedLoad: Bound | false;
  readonly maxInFlight: number;
}

/** Why a request went where it went. All but the first three say why it did not go to its owner. */
export type Reason = 'owner' | 'pinned' | 'no-key' | 'overloaded' | 'down' | 'draining' | 'warming' | 'retry';

/** What a backend must meet, from the most to the least demanding. */
type Demand = 'warm' | 'bounded' | 'capped' | 'serving' | 'standby';

/** Every replica must warm the same keys first, so this seed is fixed. */
const WARMTH_SEED = 0x510e527f;

/**
 * Chooses a backend from a key, the pool's state and its load. It opens no socket and counts nothing:
 * the caller calls `acquire` on the choice, and `release` when the request ends.
 */
export class Selector implements Filter {
  /** Of the last choice. */
  reason: Reason = 'owner';
  /** Of the last choice: the head of the key's preference list. */
  owner: Upstream | undefined;
  /** The last choice failed only because of `maxInFlight`. */
  atLimit = false;
  readonly placement: Placement;
  /** In the order of the placement's members. */
  readonly upstreams: readonly Upstream[];
  readonly #options: SelectorOptions;
  readonly #roster: Roster;
  readonly #leastLoaded: LeastLoaded;
  // The choice being made. Fields, so that the filter needs no closure for each request.
  #key = '';
  #warmth = 0;
  #tried: readonly Upstream[] | undefined;
  #demand: Demand = 'warm';

  constructor(placement: Placement, upstreams: readonly Upstream[], options: SelectorOptions) {
    this.placement = placement;
    this.upstreams = upstreams;
    this.#options = options;
    this.#roster = new Roster(upstreams, options);
    this.#leastLoaded = new LeastLoaded(upstreams, this.#roster);
  }

  /** Call after an upstream's `backend` was replaced. */
  invalidate(): void {
    this.#roster.invalidate();
  }

  choose(key: string | undefined, tried?: readonly Upstream[]): Upstream | undefined {
    this.#roster.refresh();
    this.#tried = tried;
    this.atLimit = false;
    if (key === undefined) {
      this.owner = undefined;
      this.reason = 'no-key';
      this.#key = '';
      this.#demand = 'capped';
      return this.upstreams[this.#leastLoaded.pick(this)] ?? this.#lastResort();
    }
    this.#key = key;
    // One figure for a key on all backends, so that it moves once when several warm up together.
    this.#warmth = this.#roster.warming ? hashBytes(key, WARMTH_SEED) / 2 ** 32 : 0;
    this.#demand = 'warm';
    const owner = this.placement.owner(key);
    if (owner === -1) return undefined;
    this.owner = this.upstreams[owner];
    this.reason = 'owner';
    if (this.accepts(owner)) return this.owner;
    let chosen = this.#first('warm');
    // The only room under the bound may be on a backend that is not yet due to take this key.
    if (this.#roster.warming) chosen ??= this.#first('bounded');
    chosen ??= this.#first('capped') ?? this.#lastResort();
    if (chosen !== this.owner) this.reason = this.#whyNot(owner);
    return chosen;
  }

  /** Whether a session pinned to this upstream stays there. Drain, slow start and load do not move it. */
  keepsPins(upstream: Upstream): boolean {
    this.#roster.refresh();
    const { healthy, backup } = upstream.backend;
    return (healthy || this.#roster.desperate) && (!backup || this.#roster.onBackups);
  }

  isFull(upstream: Upstream): boolean {
    return this.#options.maxInFlight > 0 && upstream.load >= this.#options.maxInFlight;
  }

  /** The load at which an upstream takes no more keys now; 0 if it has no bound or takes none anyway. */
  limit(index: number): number {
    this.#roster.refresh();
    const { boundedLoad, maxInFlight } = this.#options;
    if (this.#roster.serving[index] === 0) return 0;
    if (!boundedLoad) return maxInFlight;
    return Math.min(limitOf(boundedLoad, this.#fair(index)), maxInFlight || Number.POSITIVE_INFINITY);
  }

  accepts(index: number): boolean {
    const demand = this.#demand;
    if (this.#roster.serving[index] === 0 && demand !== 'standby') return false;
    const upstream = this.upstreams[index] as Upstream;
    if (this.#tried?.includes(upstream)) return false;
    if (demand === 'serving') return true;
    if (this.isFull(upstream)) return false;
    if (demand === 'capped') return true;
    if (demand === 'standby') {
      return !upstream.backend.drain && (upstream.backend.healthy || this.#roster.desperate);
    }
    if (demand === 'warm' && this.#warmth >= (this.#roster.ramp[index] as number)) return false;
    const bound = this.#options.boundedLoad;
    return !bound || hasRoom(bound, upstream, this.#fair(index), this.#key);
  }

  #fair(index: number): number {
    const { pool, backend } = this.upstreams[index] as Upstream;
    return (
      ((pool.inFlight + 1) * backend.weight * (this.#roster.ramp[index] as number)) / this.#roster.weight
    );
  }

  #first(demand: Demand): Upstream | undefined {
    if (this.#roster.indexes.length === 0) return undefined;
    this.#demand = demand;
    return this.upstreams[this.placement.first(this.#key, this)];
  }

  /** A backup stands in once all the others have failed this request, but not because they are full. */
  #lastResort(): Upstream | undefined {
    this.atLimit = this.#first('serving') !== undefined;
    return this.atLimit ? undefined : this.#first('standby');
  }

  #whyNot(index: number): Reason {
    const owner = this.upstreams[index] as Upstream;
    if (this.#tried?.includes(owner)) return 'retry';
    if (this.#roster.serving[index] === 0)
      return owner.backend.healthy && owner.backend.drain ? 'draining' : 'down';
    return this.#warmth >= (this.#roster.ramp[index] as number) ? 'warming' : 'overloaded';
  }
}
