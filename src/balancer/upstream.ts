import type { Backend } from './backend.js';
import type { ConnectionPool } from './connection-pool.js';
import { emptyUpstreamStats, type UpstreamStats } from './stats.js';

/** Requests in flight in a whole pool. Its upstreams share one. */
export interface PoolLoad {
  inFlight: number;
}

const FAILING_STREAK = 3;
const FAILING_MS = 2000;

/** The live state of one backend. It outlasts reloads, while `backend` is replaced. */
export class Upstream {
  backend: Backend;
  /** Requests in flight, from dispatch to the end of the response. */
  load = 0;
  /** Attempts that have failed since the last one that did not. */
  failureStreak = 0;
  /** When the last of them failed, by `performance.now()`. */
  failedAt = 0;
  /** Opened on first use. */
  connections: ConnectionPool | undefined;
  readonly stats: UpstreamStats;
  readonly pool: PoolLoad;
  /** Holds a key only while it has requests in flight, so memory does not grow with the key space. */
  readonly #keys = new Map<string, number>();

  constructor(backend: Backend, pool: PoolLoad, stats: UpstreamStats = emptyUpstreamStats(backend.id)) {
    this.backend = backend;
    this.pool = pool;
    this.stats = stats;
  }

  /** It has failed several times in a row, and just now. One failure, or old ones, say little of the next attempt. */
  get failing(): boolean {
    return this.failureStreak >= FAILING_STREAK && performance.now() - this.failedAt < FAILING_MS;
  }

  loadOf(key: string): number {
    return this.#keys.get(key) ?? 0;
  }

  acquire(key: string | undefined): void {
    this.load++;
    this.pool.inFlight++;
    if (key !== undefined) this.#keys.set(key, this.loadOf(key) + 1);
  }

  release(key: string | undefined): void {
    this.load--;
    this.pool.inFlight--;
    if (key === undefined) return;
    const left = this.loadOf(key) - 1;
    if (left > 0) this.#keys.set(key, left);
    else this.#keys.delete(key);
  }
}
