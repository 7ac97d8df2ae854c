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

  #weigh(): void {
    const { slowStart } = this.#options;
    this.#rampedAt = Date.now();
    this.weight = 0;
    this.warming = false;
    for (const index of this.indexes) {
      const { since, weight } = (this.#upstreams[index] as Upstream).backend;
      const elapsed = Math.max(1, this.#rampedAt - since);
      const ramp = since === 0 || elapsed >= slowStart ? 1 : elapsed / slowStart;
      this.ramp[index] = ramp;
      this.weight += weight * ramp;
      if (ramp < 1) this.warming = true;
    }
  }
}
