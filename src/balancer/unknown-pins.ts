/** How long requests wait for a new look-up, and how long their pin is left alone if that does not bring its backend. */
const LOOKUP_MS = 1500;
const DOUBT_MS = 60_000;
/** The control plane is asked no more often than this. */
const ASK_MS = 250;
/** Anyone can make up tokens, so only this many are remembered. */
const MAX_TOKENS = 4096;

export interface UnknownPin {
  /** Set while requests should wait. It resolves when the pool has changed, or has had time to. */
  readonly lookup: Promise<undefined> | undefined;
  /** The backend may yet appear, so the pin must not be replaced. */
  readonly doubtful: boolean;
}

/**
 * Pins that name no backend of a pool whose members come from DNS. Another replica may have seen a new
 * backend first, and replacing such a pin would lose its session for good.
 */
export class UnknownPins {
  readonly #askForLookup: () => void;
  /** When each token was first seen; undefined for that of a backend which is known to have left. */
  readonly #firstSeen = new Map<string, number | undefined>();
  readonly #waiting = new Set<() => void>();
  #askedAt = Number.NEGATIVE_INFINITY;

  constructor(askForLookup: () => void) {
    this.#askForLookup = askForLookup;
  }

  /** Undefined when the backend is known to have left. */
  judge(token: string): UnknownPin | undefined {
    const now = performance.now();
    if (!this.#firstSeen.has(token)) this.#remember(token, now);
    const since = this.#firstSeen.get(token);
    if (since === undefined) return undefined;
    const age = now - since;
    if (age < DOUBT_MS && now - this.#askedAt >= ASK_MS) {
      this.#askedAt = now;
      this.#askForLookup();
    }
    return {
      lookup: age < LOOKUP_MS ? this.#nextChange(LOOKUP_MS - age) : undefined,
      doubtful: age < DOUBT_MS,
    };
  }

  /** The pool has changed, and no longer has the backends of these tokens. */
  onChange(dropped: Iterable<string>): void {
    for (const token of dropped) this.#remember(token, undefined);
    for (const wake of this.#waiting) wake();
  }

  /** Ends early enough to ask again, as the control plane spaces its look-ups out. */
  #nextChange(ms: number): Promise<undefined> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.#waiting.delete(wake);
        resolve(undefined);
      };
      const timer = setTimeout(wake, Math.min(ms, ASK_MS) + 1);
      this.#waiting.add(wake);
    });
  }

  #remember(token: string, since: number | undefined): void {
    if (this.#firstSeen.size >= MAX_TOKENS)
      this.#firstSeen.delete(this.#firstSeen.keys().next().value as string);
    // A copy, as a slice would keep the whole Cookie header alive.
    this.#firstSeen.set(Buffer.from(token, 'latin1').toString('latin1'), since);
  }
}
