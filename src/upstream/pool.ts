import type { Backend, Health } from '../balancer/backend.js';
import { Balancer, type PoolEvent } from '../balancer/balancer.js';
import { BalancerError } from '../balancer/errors.js';
import type { PinGroup } from '../balancer/pins.js';
import type { PoolConfig } from '../config/schema.js';
import { BackendConnections } from './connections.js';
import { RetryBudget } from './retry-budget.js';
import {
  type PoolServices,
  type RequestOptions,
  type UpstreamHandler,
  UpstreamRequest,
} from './upstream-request.js';

/** One pool in a process that carries traffic. It takes requests once a `prepare` is committed. */
export class Pool implements PoolServices {
  readonly balancer: Balancer;
  readonly connections: BackendConnections = new BackendConnections();
  readonly budget: RetryBudget = new RetryBudget();
  readonly #requests = new Set<UpstreamRequest>();
  #closed: Promise<void> | undefined;
  #onIdle: (() => void) | undefined;

  constructor(name: string, emit: (event: PoolEvent) => void) {
    this.balancer = new Balancer(name, emit);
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
    };
  }

  updateHealth(update: Backend & Health): void {
    this.balancer.updateHealth(update);
  }

  /** A request that the caller starts once it is ready to hear from it. */
  request(options: RequestOptions, handler: UpstreamHandler): UpstreamRequest {
    const request = new UpstreamRequest(this, options, handler);
    this.#requests.add(request);
    return request;
  }

  onEnd(request: UpstreamRequest): void {
    this.#requests.delete(request);
    if (this.#requests.size === 0) this.#onIdle?.();
  }

  get closed(): boolean {
    return this.#closed !== undefined;
  }

  /** Resolves when the requests in flight have ended. */
  close(): Promise<void> {
    this.#closed ??= new Promise<void>((resolve) => {
      this.#onIdle = resolve;
      if (this.#requests.size === 0) resolve();
    }).then(() => this.connections.close());
    return this.#closed;
  }

  /** Cuts the requests in flight and the tunnels. */
  destroy(error: Error = new BalancerError('RINGWAY_CLOSED')): Promise<void> {
    const closed = this.close();
    for (const request of this.#requests) request.abort(error);
    this.connections.destroy(error);
    return closed;
  }
}
