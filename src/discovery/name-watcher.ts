import { isDeepStrictEqual } from 'node:util';
import type { PoolConfig } from '../config/schema.js';
import { type Answer, type Endpoint, Lookup, type Query } from './lookup.js';

type Options = PoolConfig['discovery'];

export interface NameEvents {
  onChange(): void;
  /** Look-ups began to fail, for this reason, or (undefined) work again. */
  onFlip(error: string | undefined): void;
}

/** A name that is missing is often about to appear, so retries stay frequent. */
const MAX_RETRY_MS = 5000;

function fingerprint(endpoints: readonly Endpoint[]): string {
  return endpoints
    .map(({ address, name, srv }) => `${address} ${name} ${srv?.port} ${srv?.priority} ${srv?.weight}`)
    .sort()
    .join();
}

/** Keeps the last good answer for one name, and asks again when its TTL runs out. */
export class NameWatcher {
  readonly query: Query;
  /** The last good one. */
  answer: Answer | undefined;
  /** A counter. */
  failures = 0;
  /** Why the last look-up failed. */
  error: string | undefined;

  readonly #events: NameEvents;
  #options: Options | undefined;
  #lookup: Lookup | undefined;
  /** The look-up under way, which ends when its outcome has been taken in. */
  #running: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #retryMs = 0;

  constructor(query: Query, events: NameEvents) {
    this.query = query;
    this.#events = events;
  }

  /** With new options, looks the name up at once and resolves when that has worked or failed. */
  async watch(options: Options): Promise<void> {
    if (isDeepStrictEqual(options, this.#options)) return;
    this.stop();
    this.#options = options;
    await this.refresh();
  }

  /** Looks the name up now, or joins the look-up under way. Never rejects. */
  async refresh(): Promise<void> {
    if (this.#options) this.#running ??= this.#lookUp(this.#options);
    // New options replace a look-up, and then the answer comes from the next one.
    while (this.#running) await this.#running;
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#lookup?.cancel();
    this.#lookup = undefined;
    this.#running = undefined;
    this.#options = undefined;
  }

  async #lookUp(options: Options): Promise<void> {
    clearTimeout(this.#timer);
    const { servers, minTtl, maxTtl } = options;
    const lookup = new Lookup(servers, this.answer);
    this.#lookup = lookup;
    const outcome = await lookup.run(this.query).catch((error: Error) => error);
    if (this.#lookup !== lookup) return;
    this.#running = undefined;

    const failed = outcome instanceof Error;
    this.#retryMs = failed ? Math.min(MAX_RETRY_MS, Math.max(minTtl, 2 * this.#retryMs)) : 0;
    const delay = Math.max(minTtl, Math.min(maxTtl, failed ? this.#retryMs : outcome.ttl));
    this.#timer = setTimeout(() => this.refresh(), delay).unref();

    const flipped = failed !== (this.error !== undefined);
    this.error = failed ? outcome.message : undefined;
    if (flipped) this.#events.onFlip(this.error);
    if (failed) {
      this.failures++;
      return;
    }
    const changed = !this.answer || fingerprint(outcome.endpoints) !== fingerprint(this.answer.endpoints);
    this.answer = outcome;
    if (changed) this.#events.onChange();
  }
}
