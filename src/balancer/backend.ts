import type { Member } from '../placement/placement.js';

/** One ring member after DNS expansion, as plain data that can cross to a worker. */
export interface Backend extends Member {
  /** The origin to dial: scheme, host and port. */
  readonly url: string;
  /** The DNS name that this address was found under; it is the backend's own name for TLS and `Host`. */
  readonly name?: string | undefined;
  readonly backup: boolean;
  /** The rank of its SRV priority: absent or 0 for the best, 1 for the next. All but the best are backups. */
  readonly priority?: number | undefined;
  readonly drain: boolean;
  /** Probed up (or not probed at all), and not ejected. */
  readonly healthy: boolean;
  /** When it joined or recovered, in epoch milliseconds, for slow start. 0 for a backend up from the start. */
  readonly since: number;
}
