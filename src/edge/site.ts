import type { StatusCounts } from '../balancer/stats.js';
import type { Config } from '../config/schema.js';
import type { TrustedProxies } from '../http/addresses.js';
import type { AccessEntry } from './access.js';
import type { Lane } from './lane.js';
import type { Router } from './router.js';

/** All that a request needs of the edge. A reload swaps it whole. */
export interface Site {
  readonly router: Router<Lane>;
  readonly proxies: TrustedProxies;
  readonly limits: Config['limits'];
  readonly unrouted: StatusCounts;
  readonly lifecycle: { readonly closing: boolean };
  /** Undefined when the access log is off. */
  readonly access: ((entry: AccessEntry) => void) | undefined;
}
