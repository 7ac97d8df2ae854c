import type { Upstream } from './upstream.js';

/** How often the weight of warming backends is added up again. */
const RAMP_STEP_MS = 20;

export interface RosterOptions {
  readonly whenAllDown: 'reject' | 'try';
  readonly slowStart: number;
}

/** Which of a pool's upstreams take new keys now, and how far each is through its slow start. */
export class Roster {
  /** By index: 1 if it takes new keys. */
  readonly serving: Uint8Array;
  /** By index: the part of its keys that it has taken over, from 0 to 1. */
  readonly ramp: Float64Array;
  /** The indexes of those that serve. */
  indexes: number[] = [];
  /** Their weight, each scaled by its ramp. */
  weight = 0;
  warming = false;
  onBackups = false;
  /** Nothing is healthy, and the config says to try anyway. */
  desperate = false;
  readonly #upstreams: readonly Upstream[];
  readonly #options: RosterOptions;
  #stale = true;
  #rampedAt = 0;

  constructor(upstreams: readonly Upstream[], options: RosterOptions) {
    this.#upstreams = upstreams;
    this.#options = options;
    this.serving = new Uint8Array(upstreams.length);
    this.ramp = new Float64Array(upstreams.length);
  }

  /** Changes come in bursts, so the work waits for the next request. */
  invalidate(): void {
    this.#stale = true;
  }

  refresh(): void {
    if (this.#stale) this.#enlist();
    else if (this.warming && Math.abs(Date.now() - this.#rampedAt) >= RAMP_STEP_MS) this.#weigh();
  }

  #enlist(): void {
    const backends = this.#upstreams.map((upstream) => upstream.backend);
    const open = backends.filter((backend) => !backend.drain);
    this.desperate = this.#options.whenAllDown === 'try' && !open.some((backend) => backend.healthy);
    this.onBackups = !open.some((backend) => !backend.backup && (backend.healthy || this.desperate));
    this.indexes = [];
    backends.forEach((backend, index) => {
      const serves =
        !backend.drain && (backend.healthy || this.desperate) && backend.backup === this.onBackups;
      this.serving[index] = serves ? 1 : 0;
      if (serves) this.indexes.push(index);
    });
    this.#stale = false;
    this.#weigh();
  }

  /** Ramps count against the warmest backend, so that every key has a backend that is ready for it. */
  #weigh(): void {
    this.#rampedAt = Date.now();
    let warmest = 0;
    this.warming = false;
    for (const index of this.indexes) {
      const progress = this.#progress(index);
      warmest = Math.max(warmest, progress);
      if (progress < 1) this.warming = true;
    }
    this.weight = 0;
    for (const index of this.indexes) {
      const ramp = this.#progress(index) / warmest;
      this.ramp[index] = ramp;
      this.weight += (this.#upstreams[index] as Upstream).backend.weight * ramp;
    }
  }

  /** Above 0 from the first millisecond, as weights are scaled by it and divided by. */
  #progress(index: number): number {
    const { slowStart } = this.#options;
    const { since } = (this.#upstreams[index] as Upstream).backend;
    const elapsed = Math.max(0, this.#rampedAt - since) + 1;
    return since === 0 || elapsed >= slowStart ? 1 : elapsed / slowStart;
  }
}
