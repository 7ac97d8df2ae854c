// The invariant of `hold`: a key never has open streams or requests on two backends at once.
import type { PoolConfig } from '../config/schema.js';
import { delay } from '../scheduling/deadline.js';
import type { BackendState } from './backend.js';
import { BalancerError } from './errors.js';
import { KeyLeases } from './key-leases.js';
import type { KeyStore } from './key-store.js';
import { type HeldKey, type KeysOnBackend, KeyTable, nameOf } from './key-table.js';
import { firstFor, homeOf, isFull, isWarmFor, limitOf, type Ring } from './ring-walk.js';

/** Requests that are under way when their key must move get this long to finish. */
const GRACE_MS = 2000;
/** How long a request waits for its key to come free, and how often it looks. */
const WAIT_MS = 4500;
const POLL_MS = 50;
const EXPIRY_MS = 100;
/** Expiring more keys than this in one turn would hold up traffic. */
const EXPIRY_BATCH = 5000;

export type HoldEvent =
  /** The table is at `maxKeys`. */
  | { readonly type: 'hold-full' }
  /** The shared store cannot be reached, or (without `why`) is back. */
  | { readonly type: 'hold-store'; readonly why?: string | undefined };

export interface HoldHooks {
  /** The stores to agree through, in order; none for a single process without `hold.store`. */
  openStores(config: PoolConfig): KeyStore[];
  /** Closes the streams of the keys that are lost and the other requests of those that are due. */
  closeLost(isDue: (key: HeldKey) => boolean): void;
  emit(event: HoldEvent): void;
}

type HoldingRing = Ring & { readonly config: PoolConfig };
type Hold = Exclude<PoolConfig['hold'], false>;
type Waiting = Promise<BalancerError | undefined>;

/** Keeps each live key of one pool on its backend. It outlasts reloads. */
export class HeldKeys {
  readonly table: KeyTable = new KeyTable();
  readonly #hooks: HoldHooks;
  readonly #counters: { holdOverflows: number };
  readonly #expiry = setInterval(() => this.#expire(), EXPIRY_MS).unref();
  #ring: HoldingRing | undefined;
  #byId = new Map<string, BackendState>();
  readonly #backends = new Map<BackendState, KeysOnBackend>();
  /** Lost, with something still open. No other process may take their keys yet. */
  readonly #leaving = new Set<KeysOnBackend>();
  /** By name: the keys being claimed or waited for. Requests that come meanwhile share the outcome. */
  readonly #waiting = new Map<string, Waiting>();
  #leases: KeyLeases | undefined;
  /** Counts the changes to what this process serves. */
  #changes = 0;
  #announcing = false;
  #full = false;
  #closed = false;

  constructor(hooks: HoldHooks, counters: { holdOverflows: number }) {
    this.#hooks = hooks;
    this.#counters = counters;
  }

  get storeDown(): boolean {
    return this.#leases?.degraded === true;
  }

  countOn(backend: BackendState): number {
    return this.#backends.get(backend)?.count ?? 0;
  }

  /** Call when a snapshot takes effect. */
  configure(ring: HoldingRing): void {
    const sameStore = this.#ring && this.#hold.store === (ring.config.hold as Hold).store;
    // Keys would go by other names from now on, and not be found.
    if (this.#ring && usesTags(this.#ring) !== usesTags(ring)) this.abandon();
    this.#ring = ring;
    this.#byId = new Map(ring.backends.map((backend) => [backend.id, backend]));
    if (!sameStore) this.#openStores(ring.config);
    this.#leases?.setIdle(this.#hold.idle);
    this.onChange();
  }

  /** Call when a backend's health has changed. The keys of one that is down or removed leave it, all at once. */
  onChange(): void {
    for (const [backend, keys] of this.#backends) {
      if (this.#serves(backend)) continue;
      this.#backends.delete(backend);
      this.#lose([keys]);
    }
    this.#announceSoon();
  }

  /**
   * The key's entry, or an error, or a promise after which to ask again unless it gives an error. Undefined when
   * the table is full, and the key is not held.
   */
  find(key: string): HeldKey | BalancerError | Waiting | undefined {
    const name = this.#nameOf(key);
    const held = this.table.get(name);
    if (held && !held.on.lost) {
      return isFull(this.#ring as Ring, held.on.backend) ? new BalancerError('RINGWAY_PIN_AT_LIMIT') : held;
    }
    const waiting = this.#waiting.get(name);
    if (waiting) return waiting;
    if (!held && this.#isFull()) return undefined;
    if (!held?.open && !this.#leases?.reachable) return this.#placeAlone(name, key);
    const claim = this.#claim(name, key).finally(() => this.#waiting.delete(name));
    this.#waiting.set(name, claim);
    return claim;
  }

  /** A request or tunnel of the key has ended. */
  release(key: HeldKey): void {
    this.table.release(key);
    if (key.on.lost && key.on.open === 0 && this.#leaving.delete(key.on)) this.#announceSoon();
    // A key that lost a conflict is not this process's to keep in the store.
    if (key.on.lost && key.open === 0) this.#leases?.release([key.name]);
  }

  /** The id of the backend that holds the key, here or in another process. */
  async locate(key: string): Promise<string | undefined> {
    const name = this.#nameOf(key);
    const held = this.table.get(name);
    return held && !held.on.lost ? held.on.backend.id : this.#leases?.find(name);
  }

  /** Closes the streams of all keys, so that their clients meet again wherever they now belong. */
  abandon(): void {
    const all = [...this.#backends.values()];
    this.#backends.clear();
    this.#lose(all);
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#expiry);
    this.#leases?.close();
    this.#leases = undefined;
  }

  /** Waits for the key's old streams to close, and then agrees with the other processes on its backend. */
  async #claim(name: string, key: string): Waiting {
    for (const deadline = performance.now() + WAIT_MS; performance.now() < deadline; await delay(POLL_MS)) {
      if (this.#closed) return undefined;
      if (this.table.get(name)?.open) continue;
      const leases = this.#leases;
      if (!leases?.reachable) return undefined;
      const changes = this.#changes;
      const proposed = this.#propose(key);
      // Counted while it is on its way, so that the bound sees a burst of new keys.
      const keys = proposed && this.#keysOn(proposed);
      if (keys) keys.count++;
      // With every backend draining, a key that another process holds can still be joined.
      const id = proposed ? await leases.claim(name, proposed.id) : await this.#follow(leases, name);
      if (keys) keys.count--;
      const backend = this.#byId.get(id ?? '');
      // The store's answer goes by what this process served when it asked.
      if (backend && this.#serves(backend) && changes === this.#changes) {
        this.#add(name, backend);
        return undefined;
      }
      if (!proposed) return new BalancerError('RINGWAY_NO_BACKEND');
      if (id !== undefined) leases.release([name]);
    }
    return new BalancerError('RINGWAY_KEY_HELD');
  }

  async #follow(leases: KeyLeases, name: string): Promise<string | undefined> {
    const backend = this.#byId.get((await leases.find(name)) ?? '');
    return backend && this.#serves(backend) ? leases.claim(name, backend.id) : undefined;
  }

  #placeAlone(name: string, key: string): HeldKey | BalancerError {
    const backend = this.#propose(key);
    return backend ? this.#add(name, backend) : new BalancerError('RINGWAY_NO_BACKEND');
  }

  /** The ring under a bound on each backend's keys. Replicas that cannot agree through their store use the plain ring. */
  #propose(key: string): BackendState | undefined {
    const ring = this.#ring as HoldingRing;
    const { serving, backends, config } = ring;
    serving.refresh();
    const bound = config.boundedLoad;
    if (!bound || this.storeDown) return homeOf(ring, key);
    let total: number | undefined;
    const hasRoom = (index: number): boolean => {
      const count = this.countOn(backends[index] as BackendState);
      if (count <= bound.slack && bound.slack > 0) return true;
      total ??= backends.reduce((sum, each, at) => sum + (serving.has(at) ? this.countOn(each) : 0), 0);
      return count < limitOf(bound, serving.fairLoad(index, total));
    };
    const fits = (index: number): boolean =>
      serving.has(index) && isWarmFor(ring, index, key) && hasRoom(index);
    return (serving.count > 0 ? firstFor(ring, key, fits) : undefined) ?? homeOf(ring, key);
  }

  #add(name: string, backend: BackendState): HeldKey {
    const lost = this.table.get(name);
    if (lost) this.table.remove(lost);
    return this.table.add(name, this.#keysOn(backend));
  }

  #keysOn(backend: BackendState): KeysOnBackend {
    const keys = this.#backends.get(backend) ?? { backend, count: 0, open: 0, lost: false };
    this.#backends.set(backend, keys);
    return keys;
  }

  /** Streams close now. Other requests may finish, but not for long, as the keys cannot move until they have. */
  #lose(groups: readonly KeysOnBackend[]): void {
    for (const keys of groups) keys.lost = true;
    const busy = new Set(groups.filter(({ open }) => open > 0));
    if (busy.size === 0) return;
    for (const keys of busy) this.#leaving.add(keys);
    setTimeout(() => this.#hooks.closeLost(({ on }) => busy.has(on)), GRACE_MS).unref();
    this.#hooks.closeLost(() => false);
  }

  /** Each key gets a group of its own, so that it is lost and its neighbours are not. */
  #onConflict(conflicts: readonly HeldKey[]): void {
    const current = conflicts.filter((key) => !key.on.lost && this.table.get(key.name) === key);
    for (const key of current) {
      key.on.count--;
      key.on.open -= key.open;
      key.on = { backend: key.on.backend, count: 1, open: key.open, lost: false };
    }
    this.#lose(current.map(({ on }) => on));
  }

  #openStores(config: PoolConfig): void {
    if (this.storeDown) this.#hooks.emit({ type: 'hold-store' });
    this.#leases?.close();
    const stores = this.#hooks.openStores(config);
    this.#leases =
      stores.length === 0
        ? undefined
        : new KeyLeases(config.name, stores, {
            served: () => {
              const up = [...this.#byId.values()].filter((backend) => this.#serves(backend));
              return [
                ...new Set([...up, ...[...this.#leaving].map(({ backend }) => backend)].map(({ id }) => id)),
              ];
            },
            keys: () => this.table,
            onConflict: (keys) => this.#onConflict(keys),
            onStoreState: (why) => this.#hooks.emit({ type: 'hold-store', why }),
          });
  }

  #announceSoon(): void {
    this.#changes++;
    if (this.#announcing || !this.#leases) return;
    this.#announcing = true;
    queueMicrotask(() => {
      this.#announcing = false;
      void this.#leases?.announce();
    });
  }

  #expire(): void {
    const names = this.table.expire(this.#hold.idle, EXPIRY_BATCH);
    // A key that is being claimed again must not be released behind that claim.
    this.#leases?.release(names.filter((name) => !this.#waiting.has(name)));
    if (names.length === EXPIRY_BATCH) setTimeout(() => this.#closed || this.#expire(), 1).unref();
  }

  #isFull(): boolean {
    const { maxKeys } = this.#hold;
    const size = this.table.size + this.#waiting.size;
    if (size < maxKeys) {
      // It warns again only after some relief, not for each key that expires.
      this.#full &&= size > 0.9 * maxKeys;
      return false;
    }
    this.#counters.holdOverflows++;
    if (!this.#full) this.#hooks.emit({ type: 'hold-full' });
    this.#full = true;
    return true;
  }

  /** A live key stays through drain and slow start, and through an ejection for as long as the probes pass. */
  #serves(backend: BackendState): boolean {
    const { serving, config } = this.#ring as HoldingRing;
    if (this.#byId.get(backend.id) !== backend) return false;
    if (backend.health.healthy || backend.health.ejected) return true;
    if (config.whenAllDown !== 'try') return false;
    serving.refresh();
    return serving.tryingAll;
  }

  #nameOf(key: string): string {
    return nameOf(key, usesTags(this.#ring as HoldingRing));
  }

  get #hold(): Hold {
    return (this.#ring as HoldingRing).config.hold as Hold;
  }
}

function usesTags({ config: { hash } }: HoldingRing): boolean {
  return hash.tags || hash.algorithm === 'slots';
}
