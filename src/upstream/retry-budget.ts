export interface BudgetOptions {
  /** Tokens that each request earns. */
  readonly budget: number;
  /** The most tokens that can be saved up. */
  readonly burst: number;
}

/**
 * Keeps a failing pool from a storm of retries. A retry needs a token to be there, but spends it only
 * by failing too. So any number of requests can leave one crashed backend for a sound one, while the
 * retries that a failing pool gets are held to a share of its requests.
 */
export class RetryBudget {
  /** Counted down from `burst`, so that a reload can change that without a reset. */
  #spent = 0;

  earn(options: BudgetOptions): void {
    const floor = Math.min(0, options.burst - 1);
    if (this.#spent > floor) this.#spent = Math.max(floor, this.#spent - options.budget);
  }

  allows(options: BudgetOptions): boolean {
    return options.burst - this.#spent >= 1 - 1e-9;
  }

  spend(options: BudgetOptions): void {
    // The debt is capped, so that retries come back soon after an outage.
    this.#spent = Math.min(this.#spent + 1, 2 * options.burst);
  }
}
