import { isDeepStrictEqual } from 'node:util';
import type { Backend } from '../balancer/backend.js';
import type { PoolConfig } from '../config/schema.js';
import { Pacer } from '../scheduling/pacer.js';
import type { Log } from './event-log.js';
import type { State } from './health-state.js';
import { type ProbeResult, Prober } from './probe.js';
import { type Candidate, WatchedBackend } from './watched-backend.js';

export interface BackendReport extends Backend {
  readonly state: State;
  /** The reason for the state, in a few words. */
  readonly why: string;
  readonly lastProbe?: ProbeResult | undefined;
  /** A counter. */
  readonly ejections: number;
  readonly drainedBy?: 'config' | 'admin' | undefined;
}

export type HealthOptions = Pick<PoolConfig, 'name' | 'healthCheck' | 'passiveHealth' | 'upstreamTls'>;

export interface HealthEvents {
  /** A member's `healthy`, `drain` or `since` changed. */
  onBackend(backend: Backend): void;
  readonly log: Log;
}

function report(watched: WatchedBackend): BackendReport {
  const { state, why, lastProbe, ejections } = watched.health;
  const byAdmin = watched.drainedByAdmin ? 'admin' : undefined;
  const drainedBy = watched.candidate.drain ? 'config' : byAdmin;
  return { ...watched.snapshot(), state, why, lastProbe, ejections, drainedBy };
}

/** Keeps the health of one pool's members, by id and URL, as the members and the settings change. */
export class HealthMonitor {
  readonly #events: HealthEvents;
  readonly #pacer = new Pacer();
  #options: HealthOptions | undefined;
  #prober: Prober | undefined;
  #members = new Map<string, WatchedBackend>();
  #joining: WatchedBackend[] = [];
  #closed = false;

  constructor(events: HealthEvents) {
    this.#events = events;
  }

  /**
   * Applies the options at once, and the members in one step when the new ones have had their first
   * probe. Calls must not overlap.
   */
  async apply(options: HealthOptions, candidates: readonly Candidate[]): Promise<void> {
    if (this.#closed) return;
    const startingUp = this.#options === undefined;
    this.#configure(options);

    const next = candidates.map((candidate) => ({
      candidate,
      watched: this.#find(candidate) ?? this.#join(candidate),
    }));
    await Promise.all(this.#joining.map((watched) => watched.settled));
    if (this.#closed) return;

    for (const watched of this.#joining) watched.since = startingUp ? 0 : Date.now();
    this.#joining = [];
    const previous = this.#members;
    this.#members = new Map(next.map(({ candidate, watched }) => [candidate.id, watched]));
    for (const [id, watched] of previous) if (this.#members.get(id) !== watched) watched.stop();
    for (const { candidate, watched } of next) {
      watched.candidate = candidate;
      watched.checkWith(this.#prober);
    }
    for (const watched of this.#inState('ejected').slice(this.#mayEject())) watched.pardon();
  }

  backends(): Backend[] {
    return Array.from(this.#members.values(), (watched) => watched.snapshot());
  }

  /** The members in the order of `backends()`, then the backends that are about to join. */
  reports(): BackendReport[] {
    const joining = this.#joining.filter(({ candidate }) => !this.#members.has(candidate.id));
    return [...this.#members.values(), ...joining].map(report);
  }

  /** Requests to this backend keep failing. Ejects it, if the pool can spare it. */
  reportFailing(backend: Pick<Backend, 'id' | 'url'>): void {
    const passive = this.#options?.passiveHealth;
    const watched = this.#find(backend);
    if (this.#closed || !passive || watched?.health.state !== 'up') return;
    if (this.#inState('ejected').length >= this.#mayEject()) return;
    // A backend that fails some requests is better than none.
    const spare = this.#inState('up').some((other) => other !== watched && !other.snapshot().drain);
    if (spare || passive.maxEjected >= 1) watched.eject(passive);
  }

  /** False for an unknown id. A drain that the configuration asks for cannot be lifted here. */
  setDrain(id: string, drain: boolean): boolean {
    const watched = this.#members.get(id);
    if (watched === undefined) return false;
    const before = watched.snapshot().drain;
    watched.drainedByAdmin = drain;
    const backend = watched.snapshot();
    if (backend.drain !== before) {
      this.#events.log.info(
        { pool: this.#options?.name, upstream: id },
        drain ? 'backend draining' : 'backend no longer draining',
      );
      this.#events.onBackend(backend);
    }
    return true;
  }

  close(): void {
    this.#closed = true;
    for (const watched of [...this.#members.values(), ...this.#joining]) watched.stop();
  }

  #configure(options: HealthOptions): void {
    const { healthCheck, upstreamTls } = options;
    const unchanged =
      isDeepStrictEqual(healthCheck, this.#options?.healthCheck) &&
      isDeepStrictEqual(upstreamTls, this.#options?.upstreamTls);
    this.#options = options;
    if (unchanged) return;
    this.#prober = healthCheck ? new Prober(healthCheck, upstreamTls) : undefined;
    for (const watched of this.#members.values()) watched.checkWith(this.#prober);
  }

  #find({ id, url }: Pick<Backend, 'id' | 'url'>): WatchedBackend | undefined {
    const watched = this.#members.get(id);
    return watched?.candidate.url === url ? watched : undefined;
  }

  #join(candidate: Candidate): WatchedBackend {
    const watched = new WatchedBackend(candidate, this.#pacer, this.#onFlip);
    this.#joining.push(watched);
    watched.checkWith(this.#prober);
    return watched;
  }

  #inState(state: State): WatchedBackend[] {
    return [...this.#members.values()].filter((watched) => watched.health.state === state);
  }

  #mayEject(): number {
    const passive = this.#options?.passiveHealth;
    // The small term undoes rounding: 0.29 * 100 is just under 29.
    return passive ? Math.floor(passive.maxEjected * this.#members.size + 1e-9) : 0;
  }

  readonly #onFlip = (watched: WatchedBackend, from: State): void => {
    const { state, why } = watched.health;
    const { id } = watched.candidate;
    const fields = { pool: this.#options?.name, upstream: id, why };
    if (state !== 'up') this.#events.log.warn(fields, `backend ${state}`);
    else if (from !== 'starting') this.#events.log.info(fields, 'backend up');

    const healthyChanged = state === 'up' || from === 'up';
    if (healthyChanged && this.#members.get(id) === watched) this.#events.onBackend(watched.snapshot());
  };
}
