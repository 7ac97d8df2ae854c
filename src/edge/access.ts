import type { Reason } from '../balancer/selector.js';

/** One line of the access log. It has no client address, query or header, as any of them can be the key. */
export interface AccessEntry {
  readonly method: string;
  /** Empty when the pool takes its key from the path. */
  readonly path: string;
  readonly status: number;
  readonly ms: number;
  readonly pool: string;
  /** Empty when no backend was chosen, and so is `reason`. */
  readonly upstream: string;
  readonly reason: Reason | '';
  readonly attempts: number;
  /** Of the response body. */
  readonly bytes: number;
  readonly requestId: string;
  /** A code, or empty. */
  readonly error: string;
}
