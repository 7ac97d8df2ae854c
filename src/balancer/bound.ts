import type { Upstream } from './upstream.js';

export interface Bound {
  readonly factor: number;
  readonly slack: number;
  readonly hotKey: number;
}

// Keeps a share of 3.0000000000000004, an artefact of fractional weights, from rounding up to 4.
const ceil = (value: number): number => Math.ceil(value - 1e-9);

export function limitOf(bound: Bound, fair: number): number {
  return Math.max(ceil(bound.factor * fair), ceil(fair) + bound.slack);
}

/**
 * Whether a backend may take one more request with this key.
 *
 *     fair  = (requests in flight in the pool + 1) * its weight / the available backends' weight
 *     limit = max(ceil(factor * fair), ceil(fair) + slack)
 *
 * Below its fair share it takes any key. From there to its limit it takes only keys with fewer than
 * `hotKey` requests on it, so a hot key spills first and leaves room for its neighbours. `slack: 0`
 * is the bound of Mirrokni, Thorup and Zadimoghaddam (arXiv 1608.01350).
 */
export function hasRoom(bound: Bound, upstream: Upstream, fair: number, key: string): boolean {
  if (upstream.load < ceil(fair)) return true;
  return upstream.load < limitOf(bound, fair) && upstream.loadOf(key) < bound.hotKey;
}
