import type { Backend, Health } from '../balancer/backend.js';
/**
 * The members that have left DNS and stay for a while, draining, as a terminating pod still has its sessions.
 * One whose stay has ended does not come back by itself, since its address may have gone to something else.
 */
export class Departures {
  readonly #onEnd: () => void;
  readonly #staying = new Map<string, { backend: Backend; timer: NodeJS.Timeout }>();

  /** `onEnd` hears that `addTo` will now give fewer. */
  constructor(onEnd: () => void) {
    this.#onEnd = onEnd;
  }

  /** Lets those of the pool's healthy members that are no longer listed stay for up to `drainMs`. */
  note(healthy: readonly (Backend & Health)[], listed: readonly Backend[], drainMs: number): void {
    if (drainMs === 0) return;
    const ids = new Set(listed.map(({ id }) => id));
    for (const { healthy: _healthy, draining, ejected, unresponsive, since, ...backend } of healthy) {
      if (backend.departed || ids.has(backend.id) || this.#staying.has(backend.id)) continue;
      const timer = setTimeout(() => this.end(backend.id), drainMs).unref();
      this.#staying.set(backend.id, { backend: { ...backend, drain: true, departed: true }, timer });
    }
  }

  /** The listed members, and then those that stay. One that is listed again is an ordinary member. */
  addTo(listed: readonly Backend[]): Backend[] {
    for (const { id } of listed) this.#forget(id);
    return [...listed, ...Array.from(this.#staying.values(), ({ backend }) => backend)];
  }

  end(id: string): void {
    if (this.#forget(id)) this.#onEnd();
  }

  clear(): void {
    for (const id of this.#staying.keys()) this.#forget(id);
  }

  #forget(id: string): boolean {
    clearTimeout(this.#staying.get(id)?.timer);
    return this.#staying.delete(id);
  }
}
