import type { PoolConfig } from '../config/schema.js';
import type { BackendState } from './backend.js';
import { BalancerError } from './errors.js';
import type { HeldKeys } from './held-keys.js';
import type { KeyReader, PoolRequest } from './key.js';
import { HeldKey } from './key-table.js';
import type { Pin, Pins } from './pins.js';
import { firstFor, isFull, isOpen, isWarmFor, type Ring, walkRing } from './ring-walk.js';
import { tierOf } from './serving.js';
import type { SessionChecks } from './session-warnings.js';

/** All that a reload replaces in a pool. It is built aside and swapped in one step. */
export interface Snapshot extends Ring {
  readonly config: PoolConfig;
  readonly keys: KeyReader;
  readonly pins: Pins | undefined;
  readonly held: HeldKeys | undefined;
  readonly checks: SessionChecks;
}

/** Why a request went where it went. From `overloaded` on, they say why it did not go to its owner. */
export type Reason =
  | 'connection'
  | 'owner'
  | 'pinned'
  | 'held'
  | 'no-key'
  | 'overloaded'
  | 'down'
  | 'draining'
  | 'warming'
  | 'retry';

export interface Selection {
  readonly backend: BackendState;
  readonly reason: Reason;
  /** Whose request it is: the pinned backend, or else the key's owner. */
  readonly owner: BackendState | undefined;
  /** Undefined when no key played a part. */
  readonly key: string | undefined;
  readonly pin: Pin | undefined;
  /** The caller counts itself in and out of it. */
  readonly held?: HeldKey;
}

/**
 * Chooses a request's backend. `tried` are those that have failed it already, and `signedInTo` is the one to
 * which its client has a connection of its own. A promise means: ask again, unless it gives an error.
 * It sends nothing and counts no load.
 */
export function selectBackend(
  pool: Snapshot,
  request: PoolRequest,
  tried: readonly BackendState[],
  signedInTo?: BackendState,
): Selection | BalancerError | Promise<BalancerError | undefined> {
  pool.serving.refresh();

  const pin = pool.pins?.read(request);

  // 1. The client's own connection, unless that could part it from its room.
  if (
    signedInTo &&
    !(pool.held && keyOf(pool, request)) &&
    pool.serving.isUp(signedInTo) &&
    !tried.includes(signedInTo)
  ) {
    if (isFull(pool, signedInTo)) return new BalancerError('RINGWAY_PIN_AT_LIMIT');
    return { backend: signedInTo, reason: 'connection', owner: undefined, key: undefined, pin };
  }

  // 2. The pin.
  if (pin) {
    if (pin.unknown?.lookup) return pin.unknown.lookup;
    const { backend } = pin;
    const mustStay = pool.config.sticky?.whenLost === 'fail';
    const usable = backend && (mustStay ? pool.serving.isUp(backend) : pool.serving.keepsPins(backend));
    if (usable && !tried.includes(backend)) {
      if (isFull(pool, backend)) return new BalancerError('RINGWAY_PIN_AT_LIMIT');
      return { backend, reason: 'pinned', owner: backend, key: undefined, pin };
    }
    if (mustStay) return new BalancerError('RINGWAY_PIN_LOST');
  }

  // Some requests will not get a pin with their answer: PHP takes an id that it has never seen without sending it
  // again, and a pin in doubt is left alone. Hashing the id or the token keeps such a session on one backend.
  const key = keyOf(pool, request) || pool.pins?.sessionId?.(request) || (pin?.unknown && pin.token);
  if (tried.length === 0) pool.checks.checkKey(request, key);

  // 3. The held key. Past the limit on live keys, the ring alone keeps a key's requests together.
  if (pool.held && key !== undefined) {
    const held = pool.held.find(key);
    if (held instanceof HeldKey)
      return { backend: held.on.backend, reason: 'held', owner: undefined, key, pin, held };
    if (held) return held;
    pool = { ...pool, config: { ...pool.config, boundedLoad: false } };
  }

  // 4. The ring under the bound or, 5. without a key, the least loaded.
  const owner = key === undefined ? -1 : pool.placement.owner(key);
  const backend =
    (owner === -1 ? leastLoaded(pool, tried) : walkRing(pool, key as string, owner, tried)) ??
    lastResort(pool, key ?? '', tried);
  if (backend instanceof BalancerError) return backend;

  // It is a failover only if the pinned backend failed. A backup also loses its pins when the others recover.
  const failed =
    pin?.backend && (tried.includes(pin.backend) ? 'retry' : !pin.backend.health.healthy && 'down');
  if (failed) return { backend, reason: failed, owner: pin.backend, key, pin };
  return {
    backend,
    reason: reasonFor(pool, backend, owner, key, tried),
    owner: pool.backends[owner],
    key,
    pin,
  };
}

function keyOf(pool: Snapshot, request: PoolRequest): string | undefined {
  return request.key || pool.keys.read(request);
}

function leastLoaded(pool: Ring, tried: readonly BackendState[]): BackendState | undefined {
  return pool.backends[pool.serving.leastLoaded((index) => isOpen(pool, index, tried))];
}

/** A backup stands in once all the others have failed this request, but not because they are full. */
function lastResort(pool: Ring, key: string, tried: readonly BackendState[]): BackendState | BalancerError {
  const { backends, serving } = pool;
  if (serving.count === 0) return new BalancerError('RINGWAY_NO_BACKEND');
  if (backends.some((backend, index) => serving.has(index) && !tried.includes(backend))) {
    return new BalancerError('RINGWAY_AT_LIMIT');
  }
  const standsBy = (index: number): boolean => {
    const backend = backends[index] as BackendState;
    return !backend.draining && serving.isUp(backend) && !isFull(pool, backend) && !tried.includes(backend);
  };
  const tier = Math.min(...backends.filter((_, index) => standsBy(index)).map(tierOf));
  const inTier = (index: number): boolean =>
    standsBy(index) && tierOf(backends[index] as BackendState) === tier;
  return firstFor(pool, key, inTier) ?? new BalancerError('RINGWAY_NO_BACKEND');
}

function reasonFor(
  pool: Ring,
  chosen: BackendState,
  ownerIndex: number,
  key: string | undefined,
  tried: readonly BackendState[],
): Reason {
  if (key === undefined || ownerIndex === -1) return 'no-key';
  const owner = pool.backends[ownerIndex] as BackendState;
  if (chosen === owner) return 'owner';
  if (tried.includes(owner)) return 'retry';
  if (!pool.serving.has(ownerIndex)) return owner.health.healthy && owner.draining ? 'draining' : 'down';
  return isWarmFor(pool, ownerIndex, key) ? 'overloaded' : 'warming';
}
