import { Dispatcher } from 'undici';
import { Balancer } from '../balancer/balancer.js';
import { HandlerAdapter } from '../balancer/dispatch-adapter.js';
import type { PoolConfig } from '../config/schema.js';
import { type Log, SILENT } from '../health/event-log.js';
import { PoolSupervisor } from '../runtime/pool-supervisor.js';
import { TaskQueue } from '../scheduling/task-queue.js';
import { type PoolOptions, readPoolOptions } from './options.js';
import { bytesOf, type Key } from './placement.js';

export interface DispatcherOptions extends PoolOptions {
  /** Hears of changes of health and membership. Silent by default. */
  readonly log?: Log | undefined;
}

/** A member of the pool at one moment. */
export interface UpstreamStatus {
  readonly id: string;
  readonly url: string;
  readonly state: 'up' | 'down' | 'ejected' | 'starting';
  /** The reason for the state, for people to read. */
  readonly why: string;
  readonly drain: boolean;
}

/** An undici dispatcher that sends every request to its pool, whatever the request's origin. */
export interface PoolDispatcher extends Dispatcher {
  /** Resolves when the first look-ups and probes have ended. Earlier requests wait for that too. */
  ready(): Promise<void>;
  /** A view of this dispatcher that places its requests by `key` instead of by `hash.key`. */
  withKey(key: Key): Dispatcher;
  /** Replaces the options, as a reload does. Rejects, and changes nothing, if they are wrong. */
  update(options: PoolOptions): Promise<void>;
  upstreams(): UpstreamStatus[];
}

export interface KeyedOptions extends Dispatcher.DispatchOptions {
  key?: Key | undefined;
}

/** The control plane and the data plane of one pool, in the caller's process. */
export class SupervisedDispatcher extends Dispatcher implements PoolDispatcher {
  readonly #balancer: Balancer;
  readonly #supervisor: PoolSupervisor;
  readonly #queue = new TaskQueue();
  readonly #ready: Promise<void>;
  #config: PoolConfig;
  #wanted: PoolConfig;
  /** Requests that came before the pool was ready; undefined once it is. */
  #held: Set<() => void> | undefined = new Set();
  #closed = false;

  constructor(config: PoolConfig, log: Log = SILENT) {
    super();
    this.#config = config;
    this.#wanted = config;
    this.#balancer = new Balancer(config.name, (event) => this.#supervisor.onEvent(event));
    this.#supervisor = new PoolSupervisor({
      log,
      onBackend: (backend) => this.#balancer.update(backend),
      onMembers: () => {
        this.#queue
          .runOnce('members', () => this.#publish(this.#config))
          .catch(({ message }: Error) => log.warn({ why: message }, 'dns change not applied'));
      },
    });
    this.#ready = this.#applyWanted().finally(() => this.#releaseHeld());
    this.#ready.catch(({ message }: Error) => log.warn({ why: message }, 'the pool did not start'));

    // compose() hands out a Proxy of this object, through which private fields cannot be reached.
    for (const name of ['ready', 'update', 'upstreams', 'close', 'destroy'] as const) {
      Object.assign(this, { [name]: this[name].bind(this) });
    }
  }

  ready(): Promise<void> {
    return this.#ready;
  }

  withKey(key: Key): Dispatcher {
    // A key of the wrong type fails here, not in the middle of a request.
    if (bytesOf(key) === '') throw new RangeError('a key must not be empty');
    return this.compose((next) => (options, handler) => next({ ...options, key } as KeyedOptions, handler));
  }

  async update(options: PoolOptions): Promise<void> {
    if (this.#closed) throw new Error('the dispatcher is closed');
    this.#wanted = readPoolOptions(options);
    await this.#applyWanted();
  }

  upstreams(): UpstreamStatus[] {
    return this.#supervisor
      .reports()
      .map(({ id, url, state, why, drain }) => ({ id, url, state, why, drain }));
  }

  override dispatch(options: KeyedOptions, handler: Dispatcher.DispatchHandler): boolean {
    const key = options.key === undefined ? undefined : bytesOf(options.key);
    const send = (): boolean => this.#balancer.dispatch({ ...options, key }, handler);
    const held = this.#held;
    if (held === undefined) return send();

    held.add(send);
    const adapter = new HandlerAdapter(handler);
    adapter.begin((error) => {
      if (held.delete(send)) adapter.onError(error);
    });
    return true;
  }

  override close(): Promise<void>;
  override close(callback: () => void): void;
  override async close(callback?: () => void): Promise<void> {
    this.#closed = true;
    if (this.#held?.size) await this.#ready.catch(() => {});
    await this.#stop(this.#balancer.close());
    callback?.();
  }

  override destroy(error?: Error | null): Promise<void>;
  override destroy(callback: () => void): void;
  override destroy(error: Error | null, callback: () => void): void;
  override async destroy(first?: Error | null | (() => void), callback?: () => void): Promise<void> {
    this.#closed = true;
    await this.#stop(this.#balancer.destroy(first instanceof Error ? first : null));
    (typeof first === 'function' ? first : callback)?.();
  }

  async #stop(balancerStopped: Promise<void>): Promise<void> {
    this.#supervisor.close();
    this.#releaseHeld();
    await balancerStopped;
  }

  #applyWanted(): Promise<void> {
    return this.#queue.runOnce('options', async () => {
      const config = this.#wanted;
      await this.#supervisor.apply(config);
      await this.#publish(config);
      this.#config = config;
    });
  }

  async #publish(config: PoolConfig): Promise<void> {
    const commit = await this.#balancer.prepare(config, this.#supervisor.backends());
    commit();
  }

  #releaseHeld(): void {
    const held = this.#held;
    this.#held = undefined;
    for (const send of held ?? []) {
      held?.delete(send);
      send();
    }
  }
}

/**
 * A pool of backends as an undici `Dispatcher`, with the proxy's placement, load bound, health checks,
 * discovery and retries. It starts probing at once; `close()` stops it.
 *
 * @throws {ConfigError} with every mistake in the options.
 * @example
 * const dispatcher = createDispatcher({ upstreams: ['http://10.0.0.1:3000', 'http://10.0.0.2:3000'] });
 * await fetch('http://carts/items', { dispatcher: dispatcher.withKey('user-42') });
 */
export function createDispatcher({ log, ...options }: DispatcherOptions): PoolDispatcher {
  return new SupervisedDispatcher(readPoolOptions(options), log);
}
