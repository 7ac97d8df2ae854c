import type { PoolConfig } from '../config/schema.js';
import type { Backend } from './backend.js';
import type { Dialer } from './dialer.js';
import type { KeyReader } from './key.js';
import type { Pins } from './pins.js';
import type { RetryBudget } from './retry-budget.js';
import type { Selector } from './selector.js';
import type { SessionChecks } from './session-warnings.js';
import type { PoolStats } from './stats.js';
import type { Upstream } from './upstream.js';

/** All that a reload replaces, swapped in one step. */
export interface Snapshot {
  readonly config: PoolConfig;
  readonly keys: KeyReader;
  readonly selector: Selector;
  readonly pins: Pins | undefined;
  readonly checks: SessionChecks;
  readonly dialer: Dialer;
  readonly byId: ReadonlyMap<string, Upstream>;
}

/** What an exchange needs of its balancer. */
export interface PoolState {
  /** Read anew for each attempt, so that a retry never goes to a backend that a reload removed. */
  readonly snapshot: Snapshot;
  readonly budget: RetryBudget;
  readonly counters: PoolStats;
  readonly destroyed: boolean;
  onFailing(backend: Backend): void;
  onExchangeEnd(): void;
}
