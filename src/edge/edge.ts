import type { AddressInfo } from 'node:net';
import type { Logger } from 'pino';
import type { Backend } from '../balancer/backend.js';
import { Balancer, type Location, type PoolEvent } from '../balancer/balancer.js';
import { codeOf } from '../balancer/errors.js';
import { groupPins } from '../balancer/pins.js';
import { countStatus, type PoolStats, type StatusCounts } from '../balancer/stats.js';
import type { Config } from '../config/schema.js';
import { TrustedProxies } from '../http/addresses.js';
import type { AccessEntry } from './access.js';
import { createLane, type Lane } from './lane.js';
import { Listener } from './listener.js';
import { Relay } from './relay.js';
import { Router } from './router.js';
import type { Site } from './site.js';

export interface EdgeHooks {
  readonly log: Logger;
  access(entry: AccessEntry): void;
  onEvent(pool: string, event: PoolEvent): void;
}

export interface EdgeStats {
  readonly pools: PoolStats[];
  readonly unrouted: StatusCounts;
  readonly connections: number;
}

/** The traffic side of one process: the listener, and a balancer for each pool. */
export class Edge {
  readonly #hooks: EdgeHooks;
  readonly #unrouted: StatusCounts = {};
  /** Also holds those of an `apply` that is under way, so that they miss no update. */
  readonly #balancers = new Map<string, Balancer>();
  #lanes = new Map<string, Lane>();
  #site: Site | undefined;
  #listener: Listener | undefined;

  constructor(hooks: EdgeHooks) {
    this.#hooks = hooks;
  }

  /** Builds while traffic flows, then swaps every pool in one step. Calls must not overlap. */
  async apply(config: Config, backends: Record<string, Backend[]>): Promise<void> {
    const lanes = config.pools.map((pool) => createLane(pool, this.#balancerOf(pool.name)));
    const proxies = new TrustedProxies(config.trustedProxies);
    const router = new Router(lanes.map((lane) => ({ ...lane.config, value: lane })));
    const groups = groupPins(config.pools);
    const commits = await Promise.all(
      lanes.map(({ balancer, config: pool }) =>
        balancer.prepare(pool, backends[pool.name] ?? [], groups.get(pool.name)),
      ),
    );
    this.#listener ??= this.#createListener(config);
    this.#listener.configure(config);
    for (const commit of commits) commit();
    this.#lanes = new Map(lanes.map((lane) => [lane.config.name, lane]));
    this.#site = {
      router,
      proxies,
      limits: config.limits,
      unrouted: this.#unrouted,
      lifecycle: this.#listener.clients,
      access: config.log.access ? (entry) => this.#hooks.access(entry) : undefined,
    };
    // Measured now, so that a scrape need not wait for it.
    for (const lane of lanes) void lane.balancer.shares();
    for (const [name, balancer] of this.#balancers) {
      if (this.#lanes.has(name)) continue;
      this.#balancers.delete(name);
      void balancer.close();
    }
  }

  listen(): Promise<AddressInfo> {
    if (!this.#listener) throw new Error('the edge has no configuration yet');
    return this.#listener.listen();
  }

  update(pool: string, backend: Backend): void {
    this.#balancers.get(pool)?.update(backend);
  }

  stats(): EdgeStats {
    return {
      pools: [...this.#lanes.values()].map((lane) => lane.balancer.stats()),
      unrouted: { ...this.#unrouted },
      connections: this.#listener?.clients.count ?? 0,
    };
  }

  locate(pool: string, key: string, replicas: number): Location | undefined {
    return this.#lanes.get(pool)?.balancer.locate(key, replicas);
  }

  async shares(pool: string): Promise<Record<string, number>> {
    const balancer = this.#lanes.get(pool)?.balancer;
    if (!balancer) return {};
    const { members } = balancer.snapshot.selector.placement;
    const shares = await balancer.shares();
    return Object.fromEntries(members.map(({ id }, index) => [id, shares[index] ?? 0]));
  }

  /** Stops accepting, lets requests finish for up to `timeoutMs`, then closes everything. */
  async close(timeoutMs: number): Promise<void> {
    await this.#listener?.close(timeoutMs);
    await Promise.all([...this.#balancers.values()].map((balancer) => balancer.destroy()));
  }

  #balancerOf(name: string): Balancer {
    const balancer =
      this.#balancers.get(name) ?? new Balancer(name, (event) => this.#hooks.onEvent(name, event));
    this.#balancers.set(name, balancer);
    return balancer;
  }

  #createListener(config: Config): Listener {
    const { log } = this.#hooks;
    return new Listener(config, {
      onRequest: (arrival) => new Relay(this.#site as Site, arrival),
      onRefused: ({ statusCode, code }) => {
        countStatus(this.#unrouted, statusCode);
        log.debug({ status: statusCode, error: code }, 'connection refused');
      },
      onError: (error) => log.error({ error: codeOf(error) }, 'cannot accept a connection'),
    });
  }
}
