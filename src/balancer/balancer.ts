import { Dispatcher } from 'undici';
import type { PoolConfig } from '../config/schema.js';
import type { Placement } from '../placement/placement.js';
import { measureShares } from '../placement/shares.js';
import { buildTiered } from '../placement/tiers.js';
import { inSlices } from '../scheduling/slices.js';
import type { Backend } from './backend.js';
import { Dialer } from './dialer.js';
import { type DispatchOptions, HandlerAdapter, toOutgoing } from './dispatch-adapter.js';
import { BalancerError } from './errors.js';
import { Exchange } from './exchange.js';
import type { ResponseHandler } from './handler.js';
import { KeyReader } from './key.js';
import type { Outgoing } from './outgoing.js';
import { PinCookie } from './pin-cookie.js';
import { PinInside } from './pin-inside.js';
import { type PinGroup, type Pins, PinTokens } from './pins.js';
import type { PoolState, Snapshot } from './pool-state.js';
import { RetryBudget } from './retry-budget.js';
import { Selector } from './selector.js';
import { SessionChecks, type SessionWarning } from './session-warnings.js';
import { emptyPoolStats, type PoolStats } from './stats.js';
import { type PoolLoad, Upstream } from './upstream.js';

export interface Location {
  /** Where a request with this key would go now; absent when nothing can take it. */
  readonly chosen: string | undefined;
  /** The key's preference list, owner first, backups last. */
  readonly preference: readonly string[];
}

/** What traffic has shown, for the control plane to act on. It is plain data, as it may cross from a worker. */
export type PoolEvent =
  /** The backend has failed `passiveHealth.failures` requests in a row. */
  | { readonly type: 'failing'; readonly backend: Backend }
  | { readonly type: 'warning'; readonly warning: SessionWarning };

/** One pool of backends as an undici `Dispatcher`. It takes requests once a `prepare` is committed. */
export class Balancer extends Dispatcher implements PoolState {
  readonly budget: RetryBudget = new RetryBudget();
  readonly counters: PoolStats;
  readonly #emit: (event: PoolEvent) => void;
  destroyed = false;
  readonly #load: PoolLoad = { inFlight: 0 };
  #snapshot: Snapshot | undefined;
  /** What the placement was built from; a reload that leaves it alone builds none. */
  #layout = '';
  #shares: Promise<number[]> | undefined;
  /** The backends of an uncommitted `prepare`, kept up to date until it is committed. */
  #pending: Map<string, Backend> | undefined;
  /** Removed upstreams that may still have requests or tunnels. */
  #leaving: Upstream[] = [];
  #exchanges = 0;
  #closed: Promise<void> | undefined;
  #onIdle: (() => void) | undefined;

  constructor(name: string, emit: (event: PoolEvent) => void) {
    super();
    this.counters = emptyPoolStats(name);
    this.#emit = emit;
  }

  onFailing(backend: Backend): void {
    this.#emit({ type: 'failing', backend });
  }

  get snapshot(): Snapshot {
    if (!this.#snapshot) throw new Error('the balancer has no configuration yet');
    return this.#snapshot;
  }

  /** Does the slow part of a change while traffic flows, and returns the step that applies it. */
  async prepare(config: PoolConfig, backends: readonly Backend[], group?: PinGroup): Promise<() => void> {
    const latest = new Map(backends.map((backend) => [backend.id, backend]));
    this.#pending = latest;
    const members = backends.map(({ id, weight, zone, slots, backup }) => ({
      id,
      weight,
      zone,
      slots,
      backup,
    }));
    const layout = JSON.stringify([{ ...config.hash, key: undefined }, members]);
    const placement: Placement =
      layout === this.#layout
        ? this.snapshot.selector.placement
        : await inSlices(buildTiered(members, config.hash));
    const upstreams = backends.map((backend) => {
      const known = this.#snapshot?.byId.get(backend.id);
      return known?.backend.url === backend.url ? known : new Upstream(backend, this.#load, known?.stats);
    });
    const next: Snapshot = {
      config,
      keys: new KeyReader(config.hash),
      selector: new Selector(placement, upstreams, config),
      pins: await buildPins(config, upstreams, group),
      checks: new SessionChecks(config, placement, (warning) => this.#emit({ type: 'warning', warning })),
      dialer: new Dialer(config),
      byId: new Map(upstreams.map((upstream) => [upstream.backend.id, upstream])),
    };
    return () => this.#commit(next, latest, layout);
  }

  /** Takes a change of health, drain or `since`. Weights and membership go through `prepare`. */
  update({ id, url, healthy, drain, since }: Backend): void {
    const pending = this.#pending?.get(id);
    if (pending?.url === url) this.#pending?.set(id, { ...pending, healthy, drain, since });
    const upstream = this.#snapshot?.byId.get(id);
    if (upstream?.backend.url !== url) return;
    if (healthy && !upstream.backend.healthy) upstream.failureStreak = 0;
    upstream.backend = { ...upstream.backend, healthy, drain, since };
    this.snapshot.selector.invalidate();
  }

  /** The edge's door: `dispatch` without the translation. The caller starts the exchange. */
  open(request: Outgoing, handler: ResponseHandler): Exchange {
    this.#exchanges++;
    return new Exchange(this, request, handler);
  }

  override dispatch(options: DispatchOptions, handler: Dispatcher.DispatchHandler): boolean {
    const adapter = new HandlerAdapter(handler);
    if (this.#closed || !this.#snapshot) {
      adapter.onError(new BalancerError(this.#closed ? 'RINGWAY_CLOSED' : 'RINGWAY_NO_BACKEND'));
      return false;
    }
    const exchange = this.open(toOutgoing(options, this.#snapshot.config), adapter);
    try {
      adapter.begin((error) => exchange.abort(error));
      exchange.start();
    } catch (error) {
      exchange.abort(error as Error);
    }
    return true;
  }

  onExchangeEnd(): void {
    if (--this.#exchanges === 0) this.#onIdle?.();
  }

  locate(key: string, replicas: number): Location {
    const { selector } = this.snapshot;
    const ids = selector.placement
      .preference(key, replicas)
      .map((i) => (selector.upstreams[i] as Upstream).backend.id);
    return { chosen: selector.choose(key)?.backend.id, preference: ids };
  }

  /** In the order of the backends. Measured once for each placement. */
  shares(): Promise<number[]> {
    this.#shares ??= inSlices(measureShares(this.snapshot.selector.placement));
    return this.#shares;
  }

  stats(): PoolStats {
    const { selector } = this.snapshot;
    const upstreams = selector.upstreams.map(({ stats, load }, index) => ({
      ...stats,
      responses: { ...stats.responses },
      inFlight: load,
      limit: selector.limit(index),
    }));
    return { ...structuredClone(this.counters), upstreams };
  }

  /** Refuses new requests, and resolves when those in flight have ended. */
  override close(): Promise<void>;
  override close(callback: () => void): void;
  override close(callback?: () => void): Promise<void> {
    this.#closed ??= new Promise<void>((resolve) => {
      this.#onIdle = resolve;
      if (this.#exchanges === 0) resolve();
    }).then(() => {
      for (const upstream of this.#upstreams()) upstream.connections?.retire();
    });
    return callback ? this.#closed.then(callback) : this.#closed;
  }

  /** Cuts the requests in flight and the tunnels too. */
  override destroy(error?: Error | null): Promise<void>;
  override destroy(callback: () => void): void;
  override destroy(error: Error | null, callback: () => void): void;
  override destroy(first?: Error | null | (() => void), callback?: () => void): Promise<void> {
    this.destroyed = true;
    const error = first instanceof Error ? first : new BalancerError('RINGWAY_CLOSED');
    for (const upstream of this.#upstreams()) upstream.connections?.destroy(error);
    return this.close().then(typeof first === 'function' ? first : callback);
  }

  #upstreams(): Upstream[] {
    return [...(this.#snapshot?.selector.upstreams ?? []), ...this.#leaving];
  }

  #commit(next: Snapshot, latest: ReadonlyMap<string, Backend>, layout: string): void {
    const gone = this.#upstreams().filter((upstream) => next.byId.get(upstream.backend.id) !== upstream);
    for (const upstream of gone) upstream.connections?.retire();
    this.#leaving = gone.filter((upstream) => upstream.load > 0 || upstream.stats.tunnels > 0);
    for (const upstream of next.selector.upstreams) {
      upstream.backend = latest.get(upstream.backend.id) as Backend;
      upstream.connections?.reconfigure(upstream.backend, next.dialer);
    }
    if (layout !== this.#layout) this.#shares = undefined;
    this.#layout = layout;
    this.#pending = undefined;
    this.#snapshot = next;
  }
}

async function buildPins(
  { name, path, sticky }: PoolConfig,
  upstreams: readonly Upstream[],
  group: PinGroup | undefined,
): Promise<Pins | undefined> {
  if (!sticky) return undefined;
  const tokens = await inSlices(PinTokens.build(name, sticky.secrets, upstreams, group));
  return sticky.inside ? new PinInside(sticky.inside, tokens) : new PinCookie(sticky, path, tokens);
}
