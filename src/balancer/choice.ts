import type { FailureCode } from './errors.js';
import type { Outgoing } from './outgoing.js';
import type { Pin } from './pins.js';
import type { Snapshot } from './pool-state.js';
import type { Reason } from './selector.js';
import type { Upstream } from './upstream.js';

/** Where one request goes and why: its pin first, then its key, then whatever it has not tried yet. */
export class Choice {
  upstream: Upstream | undefined;
  /** Whose request it is: the pinned backend, or else the key's owner. */
  owner: Upstream | undefined;
  reason: Reason = 'no-key';
  /** Undefined while the request follows its pin. */
  key: string | undefined;
  pin: Pin | undefined;
  /** The cookie that ends a pin which can never be followed again. */
  unpin: string | undefined;
  /** The request must fail rather than leave its pin. */
  bound = false;
  readonly #request: Outgoing;
  #pinned = false;
  #tried: Upstream[] | undefined;

  constructor(request: Outgoing) {
    this.#request = request;
  }

  /** Returns why the request cannot be placed, if it cannot. */
  first(snapshot: Snapshot): FailureCode | undefined {
    const { selector } = snapshot;
    const pin = snapshot.pins?.read(this.#request);
    this.pin = pin;
    this.bound = pin !== undefined && snapshot.config.sticky?.whenLost === 'fail';
    if (pin?.upstream && (selector.keepsPins(pin.upstream) || (this.bound && pin.upstream.backend.healthy))) {
      if (selector.isFull(pin.upstream)) return 'RINGWAY_PIN_AT_LIMIT';
      this.#follow(pin.upstream, 'pinned');
      this.upstream = pin.upstream;
      return undefined;
    }
    if (this.bound) {
      if (!pin?.upstream) this.unpin = snapshot.pins?.remove(this.#request);
      return 'RINGWAY_PIN_LOST';
    }
    // A backup that gives a session back is not down, so that session is simply a new one.
    if (pin?.upstream && !pin.upstream.backend.healthy) this.#follow(pin.upstream, 'down');
    if (this.#place(snapshot)) return undefined;
    return selector.atLimit ? 'RINGWAY_AT_LIMIT' : 'RINGWAY_NO_BACKEND';
  }

  /** Moves on from the backend that just failed, if there is another. */
  next(snapshot: Snapshot): Upstream | undefined {
    this.#tried ??= [];
    this.#tried.push(this.upstream as Upstream);
    const next = this.#place(snapshot);
    if (next && this.reason === 'pinned') this.reason = 'retry';
    return next;
  }

  /** Counts the request once, by where it ended up. */
  settle(): void {
    const { upstream, owner, reason } = this;
    if (!upstream) return;
    upstream.stats.lastActive = Date.now();
    if (!owner || reason === 'owner') return;
    if (reason === 'pinned') owner.stats.pinned++;
    else if (reason === 'overloaded') owner.stats.spills++;
    else if (reason === 'down' || reason === 'retry') owner.stats.failovers++;
  }

  #follow(owner: Upstream, reason: Reason): void {
    this.#pinned = true;
    this.owner = owner;
    this.reason = reason;
  }

  #place({ selector, keys, checks }: Snapshot): Upstream | undefined {
    // A stand-in may accept a session's id without sending it again, so that id must lead back to it.
    this.key ??= this.#request.key || keys.read(this.#request) || this.pin?.sessionId;
    if (!this.#tried) checks.checkKey(this.#request, this.key);
    const chosen = selector.choose(this.key, this.#tried);
    if (!chosen) return undefined;
    this.upstream = chosen;
    if (!this.#pinned) {
      this.owner = selector.owner;
      this.reason = selector.reason;
    }
    return chosen;
  }
}
