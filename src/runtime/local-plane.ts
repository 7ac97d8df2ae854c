import type { AddressInfo } from 'node:net';
import type { Backend } from '../balancer/backend.js';
import type { Location } from '../balancer/balancer.js';
import { Edge } from '../edge/edge.js';
import { TaskQueue } from '../scheduling/task-queue.js';
import type { Log } from '../telemetry/log.js';
import type { Report } from '../telemetry/report.js';
import type { DataPlane, OnEvent, View } from './data-plane.js';
import { ownUsage, type Totals, type Traffic } from './totals.js';

type Update = readonly [pool: string, backend: Backend];

/** Carries the traffic in this process. Each worker runs one too. */
export class LocalPlane implements DataPlane {
  readonly #edge: Edge;
  readonly #log: Log;
  /** For each view that is being built, the updates that are newer than it. */
  readonly #missed = new Set<Update[]>();
  readonly #queue = new TaskQueue();

  constructor(log: Log, onEvent: OnEvent) {
    this.#log = log;
    this.#edge = new Edge({ log: log.logger, access: (entry) => log.access(entry), onEvent });
  }

  apply({ config, backends }: View): Promise<void> {
    const missed: Update[] = [];
    this.#missed.add(missed);
    return this.#queue.run(async () => {
      try {
        await this.#edge.apply(config, backends);
        for (const update of missed) this.#edge.update(...update);
        this.#log.configure(config.log);
      } finally {
        this.#missed.delete(missed);
      }
    });
  }

  listen(): Promise<AddressInfo> {
    return this.#edge.listen();
  }

  update(pool: string, backend: Backend): void {
    this.#edge.update(pool, backend);
    for (const missed of this.#missed) missed.push([pool, backend]);
  }

  traffic(): Traffic {
    return this.#edge.stats();
  }

  async totals(): Promise<Totals> {
    return { ...this.traffic(), ...ownUsage(this.#log.dropped()) };
  }

  workers(): Report['workers'] {
    return { running: 1, wanted: 1, restarts: 0 };
  }

  async locate(pool: string, key: string, replicas: number): Promise<Location | undefined> {
    return this.#edge.locate(pool, key, replicas);
  }

  shares(pool: string): Promise<Record<string, number>> {
    return this.#edge.shares(pool);
  }

  close(timeout: number): Promise<void> {
    return this.#queue.run(() => this.#edge.close(timeout));
  }
}
