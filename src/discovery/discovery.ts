import type { Backend } from '../balancer/backend.js';
import type { PoolConfig } from '../config/schema.js';
import { type Log, SILENT } from '../health/event-log.js';
import type { Query } from './lookup.js';
import { listMembers, queryOf } from './members.js';
import { NameWatcher } from './name-watcher.js';

export interface DnsReport {
  readonly name: string;
  /** Whether the last look-up worked. */
  readonly ok: boolean;
  /** The size of the last good answer. */
  readonly addresses: number;
  /** A counter. */
  readonly failures: number;
  readonly error?: string | undefined;
}

export type DiscoveryOptions = Pick<PoolConfig, 'name' | 'upstreams' | 'discovery'>;

export interface DiscoveryEvents {
  /** An answer changed, so `members()` may have. */
  onChange(): void;
  readonly log: Log;
}

const keyOf = ({ type, name }: Query): string => `${type} ${name}`;

/** Turns one pool's upstreams into its members, and follows the names among them. */
export class Discovery {
  readonly #events: DiscoveryEvents;
  #upstreams: DiscoveryOptions['upstreams'] = [];
  #watchers = new Map<string, NameWatcher>();
  /** The members before the last `apply`. They stay until its upstreams give one or a name resolves. */
  #former: Backend[] = [];
  #minTtl = 0;
  #refreshedAt = Number.NEGATIVE_INFINITY;
  #refreshing: Promise<unknown> | undefined;

  constructor(events: DiscoveryEvents) {
    this.#events = events;
  }

  /** Resolves when each new name has been looked up once, with success or not. Known names keep their answers. */
  async apply({ name: pool, upstreams, discovery }: DiscoveryOptions): Promise<void> {
    const previous = this.#watchers;
    this.#former = this.members();
    this.#upstreams = upstreams;
    this.#minTtl = discovery.minTtl;
    this.#watchers = new Map();
    for (const query of upstreams.flatMap((upstream) => queryOf(upstream) ?? [])) {
      const key = keyOf(query);
      if (!this.#watchers.has(key)) this.#watchers.set(key, previous.get(key) ?? this.#create(pool, query));
    }
    for (const [key, watcher] of previous) if (!this.#watchers.has(key)) watcher.stop();
    await Promise.all(Array.from(this.#watchers.values(), (watcher) => watcher.watch(discovery)));
    if (this.#former.length > 0 && this.members() === this.#former) {
      this.#events.log.warn({ pool, members: this.#former.length }, 'old members kept until a name resolves');
    }
  }

  /**
   * Looks every name up again now, at most once in `minTtl`; a call in between waits for that look-up if it
   * still runs. Resolves when `members()` has the answers, and never rejects.
   */
  async refresh(): Promise<void> {
    if (!this.#refreshing && performance.now() - this.#refreshedAt >= this.#minTtl) {
      this.#refreshedAt = performance.now();
      const lookups = Array.from(this.#watchers.values(), (watcher) => watcher.refresh());
      this.#refreshing = Promise.all(lookups).finally(() => {
        this.#refreshing = undefined;
      });
    }
    await this.#refreshing;
  }

  members(): Backend[] {
    const listed = this.#listed();
    const known = listed.length > 0 || [...this.#watchers.values()].some(({ answer }) => answer);
    return known ? listed : this.#former;
  }

  reports(): DnsReport[] {
    return Array.from(this.#watchers.values(), ({ query, answer, failures, error }) => ({
      name: query.name,
      ok: error === undefined && answer !== undefined,
      addresses: answer?.endpoints.length ?? 0,
      failures,
      error,
    }));
  }

  close(): void {
    for (const watcher of this.#watchers.values()) watcher.stop();
  }

  #listed(): Backend[] {
    return listMembers(this.#upstreams, (query) => this.#watchers.get(keyOf(query))?.answer?.endpoints ?? []);
  }

  #create(pool: string, query: Query): NameWatcher {
    const { log } = this.#events;
    return new NameWatcher(query, {
      onChange: () => this.#events.onChange(),
      onFlip: (why) => {
        if (why === undefined) log.info({ pool, name: query.name }, 'dns look-up recovered');
        else log.warn({ pool, name: query.name, why }, 'dns look-up failed');
      },
    });
  }
}

/** A pool's members as a proxy would see them now. Rejects if a name does not resolve, or there are none. */
export async function resolveUpstreams(pool: DiscoveryOptions): Promise<Backend[]> {
  const discovery = new Discovery({ onChange() {}, log: SILENT });
  await discovery.apply(pool);
  discovery.close();
  const failed = discovery.reports().filter(({ ok }) => !ok);
  if (failed.length > 0) {
    throw new Error(failed.map(({ name, error }) => `cannot resolve ${name}: ${error}`).join('; '));
  }
  const members = discovery.members();
  if (members.length === 0) {
    const names = discovery.reports().map(({ name }) => name);
    throw new Error(`${names.join(', ')}: the SRV target "." says that there is no such service`);
  }
  return members;
}
