import type { Backend, BackendState, Health } from '../balancer/backend.js';
import { Balancer, type PoolEvent } from '../balancer/balancer.js';
import { BalancerError } from '../balancer/errors.js';
import type { HoldHooks } from '../balancer/held-keys.js';
import type { HeldKey } from '../balancer/key-table.js';
import type { PinGroup } from '../balancer/pins.js';
import type { PoolConfig } from '../config/schema.js';
import { Roster } from '../scheduling/roster.js';
import { BackendConnections } from './connections.js';
import { RetryBudget } from './retry-budget.js';
import { Streams } from './streams.js';
import {
  type PoolServices,
  type RequestOptions,
  type UpstreamHandler,
  UpstreamRequest,
} from './upstream-request.js';

/** After this many seconds of silence a backend is asked whether it is alive, and again each time after. */
const SILENT_SECONDS = 2;

/** One pool in a process that carries traffic. It takes requests once a `prepare` is committed. */
export class Pool implements PoolServices {
  readonly balancer: Balancer;
  readonly connections: BackendConnections = new BackendConnections();
  readonly budget: RetryBudget = new RetryBudget();
  readonly streams: Streams;
  readonly #requests = new Roster<UpstreamRequest>();
  /** Runs while there are requests. One timer for all costs less than one for each. */
  #ticker: NodeJS.Timeout | undefined;
  #closed: Promise<void> | undefined;
  #onIdle: (() => void) | undefined;

  constructor(name: string, emit: (event: PoolEvent) => void, openStores: HoldHooks['openStores']) {
    this.balancer = new Balancer(name, emit, { openStores, closeLost: (isDue) => this.#closeLost(isDue) });
    this.streams = new Streams(() => this.balancer.snapshot, this.balancer.counters);
  }

  /** As `Balancer.prepare`. */
  async prepare(
    config: PoolConfig,
    members: readonly (Backend & Health)[],
    group?: PinGroup,
  ): Promise<() => void> {
    const commit = await this.balancer.prepare(config, members, group);
    return () => {
      commit();
      this.connections.configure(config, (backend) => this.balancer.has(backend));
      this.streams.onChange();
    };
  }

  updateHealth(update: Backend & Health): void {
    this.balancer.updateHealth(update);
    this.streams.onChange();
  }

  #closeLost(isDue: (key: HeldKey) => boolean): void {
    this.streams.closeLost();
    for (const request of this.#requests) {
      const held = request.selection?.held;
      if (held && isDue(held)) request.moveOn();
    }
  }

  /** A request that the caller starts once it is ready to hear from it. */
  request(options: RequestOptions, handler: UpstreamHandler): UpstreamRequest {
    const request = new UpstreamRequest(this, options, handler);
    request.seat = this.#requests.add(request);
    this.#ticker ??= setTimeout(() => this.#tick(), 1000).unref();
    return request;
  }

  onEnd(request: UpstreamRequest): void {
    this.#requests.remove(request, request.seat);
    if (this.#requests.size === 0) this.#onIdle?.();
  }

  /** Finds streams that have gone quiet, and backends that have. */
  #tick(): void {
    if (this.#requests.size > 0) this.#ticker?.refresh();
    else this.#ticker = undefined;
    const { serving } = this.balancer.snapshot;
    serving.refresh();
    const silent = new Set<BackendState>();
    for (const request of this.#requests) {
      const backend = request.selection?.backend;
      if (backend && (request.tick() || backend.health.unresponsive)) silent.add(backend);
    }
    const lost = new Set<BackendState | undefined>();
    for (const backend of silent) {
      if (++backend.silentSeconds < SILENT_SECONDS) continue;
      // With `whenAllDown: try`, the probes are not believed.
      if (backend.health.unresponsive && !serving.tryingAll) lost.add(backend);
      else if (backend.silentSeconds % SILENT_SECONDS === 0)
        this.balancer.emit({ type: 'silent', backend: backend.config });
    }
    if (lost.size === 0) return;
    for (const request of this.#requests) if (lost.has(request.selection?.backend)) request.giveUpAttempt();
  }

  get closed(): boolean {
    return this.#closed !== undefined;
  }

  /** Resolves when the requests in flight have ended. */
  close(): Promise<void> {
    this.#closed ??= new Promise<void>((resolve) => {
      this.#onIdle = resolve;
      if (this.#requests.size === 0) resolve();
    }).then(() => {
      this.connections.close();
      this.balancer.close();
    });
    return this.#closed;
  }

  /** Cuts the requests in flight and the tunnels. */
  destroy(error: Error = new BalancerError('RINGWAY_CLOSED')): Promise<void> {
    for (const request of this.#requests) request.abort(error);
    this.connections.destroy(error);
    return this.close();
  }
}
