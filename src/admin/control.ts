import type { PoolStats, StatusCounts } from '../balancer/stats.js';
import type { PoolConfig } from '../config/schema.js';
import type { DnsReport } from '../discovery/discovery.js';
import type { BackendReport } from '../health/monitor.js';

export interface ReloadResult {
  readonly ok: boolean;
  /** Epoch milliseconds. */
  readonly at: number;
  /** `FILE:LINE:COLUMN: what is wrong`, one for each mistake. */
  readonly errors: readonly string[];
  /** Changed settings that only a restart applies. */
  readonly needsRestart: readonly string[];
}

export interface PoolReport {
  /** Holds secrets: show chosen fields only. */
  readonly config: PoolConfig;
  readonly backends: readonly BackendReport[];
  /** Each backend's share of the key space with all up, in the order of `backends`. */
  readonly shares: readonly number[];
  readonly dns: readonly DnsReport[];
  /** Summed over the workers, those that have died included. */
  readonly stats: PoolStats;
}

/** The state of the whole proxy at one moment. */
export interface Report {
  readonly pools: readonly PoolReport[];
  /** Requests refused before a pool was found. */
  readonly unrouted: StatusCounts;
  readonly connections: number;
  readonly droppedLogLines: number;
  readonly reloads: { readonly succeeded: number; readonly failed: number; readonly last: ReloadResult };
  readonly workers: { readonly running: number; readonly wanted: number; readonly restarts: number };
  /** Of all processes together. Processor time includes workers that have died. */
  readonly usage: { readonly cpuSeconds: number; readonly residentBytes: number };
}

export interface Location {
  /** Where a request with this key would go now; absent when nothing can take it. */
  readonly chosen: string | undefined;
  /** The key's preference list, owner first, backups last. */
  readonly preference: readonly string[];
}

/** What the admin listener can see of a running proxy and do to it. */
export interface Control {
  /** Read for each request, as a reload can change it. */
  token(): string | undefined;
  /** False until the first look-ups and probes have ended. Before that there is nothing to report. */
  started(): boolean;
  ready(): boolean;
  report(): Promise<Report>;
  /** `key` is a byte string. Undefined for an unknown pool. */
  locate(pool: string, key: string, replicas: number): Promise<Location | undefined>;
  reload(): Promise<ReloadResult>;
  /** False for an unknown pool or backend, and for a backend that has yet to join. */
  setDrain(pool: string, id: string, drain: boolean): Promise<boolean>;
}
