import type { Backend } from '../balancer/backend.js';
import type { Pacer } from '../scheduling/pacer.js';
import { HealthState, type PassiveHealth, type State } from './health-state.js';
import type { Prober } from './probe.js';
import { ProbeLoop } from './probe-loop.js';

/** A backend as configuration and DNS describe it, before anything is known of its health. */
export type Candidate = Omit<Backend, 'healthy' | 'since'>;

/** The live state of one backend, with the timers that drive it. It outlasts reloads. */
export class WatchedBackend {
  readonly health = new HealthState();
  /** Resolves when the backend has left `starting`, or was stopped. */
  readonly settled: Promise<void>;
  candidate: Candidate;
  since = 0;
  drainedByAdmin = false;

  readonly #pacer: Pacer;
  readonly #onFlip: (backend: WatchedBackend, from: State) => void;
  #settle: () => void = () => {};
  #prober: Prober | undefined;
  #probedName: string | undefined;
  #loop: ProbeLoop | undefined;
  #ejection: NodeJS.Timeout | undefined;

  constructor(candidate: Candidate, pacer: Pacer, onFlip: (backend: WatchedBackend, from: State) => void) {
    this.candidate = candidate;
    this.#pacer = pacer;
    this.#onFlip = onFlip;
    this.settled = new Promise((resolve) => {
      this.#settle = resolve;
    });
  }

  snapshot(): Backend {
    const drain = this.candidate.drain || this.drainedByAdmin;
    return { ...this.candidate, drain, healthy: this.health.state === 'up', since: this.since };
  }

  /** Starts, replaces or ends the active check. A check that has not changed keeps its rhythm. */
  checkWith(prober: Prober | undefined): void {
    if (prober !== undefined && prober === this.#prober && this.candidate.name === this.#probedName) return;
    this.#loop?.stop();
    this.#prober = prober;
    this.#probedName = this.candidate.name;
    this.#loop =
      prober &&
      new ProbeLoop(prober, this.#pacer, this.candidate, (result, ourFault) => {
        if (ourFault && this.health.state !== 'starting') return;
        this.#change(() => this.health.probed(result, prober.check));
      });
    if (prober === undefined) this.#change(() => this.health.unchecked(Date.now()));
  }

  eject(options: PassiveHealth): void {
    this.#change(() => {
      const ms = this.health.eject(options, Date.now());
      this.#ejection = setTimeout(() => this.#endEjection(), ms).unref();
    });
  }

  pardon(): void {
    this.#change(() => this.health.pardon(Date.now()));
  }

  stop(): void {
    this.#loop?.stop();
    clearTimeout(this.#ejection);
    this.#settle();
  }

  #endEjection(): void {
    this.health.ejectionServed();
    if (this.#prober === undefined) this.#change(() => this.health.unchecked(Date.now()));
  }

  #change(step: () => void): void {
    const from = this.health.state;
    step();
    if (this.health.state === from) return;
    if (from === 'ejected') clearTimeout(this.#ejection);
    if (from === 'starting') this.#settle();
    else if (this.health.state === 'up') this.since = Date.now();
    this.#onFlip(this, from);
  }
}
