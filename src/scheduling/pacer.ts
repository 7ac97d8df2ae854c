const TASKS_PER_TURN = 8;

/** Runs tasks in order, a few per turn of the event loop, so that a thousand at once never stall traffic. */
export class Pacer {
  readonly #waiting = new Set<() => void>();
  #scheduled = false;

  add(task: () => void): void {
    this.#waiting.add(task);
    this.#schedule();
  }

  remove(task: () => void): void {
    this.#waiting.delete(task);
  }

  #schedule(): void {
    if (this.#scheduled || this.#waiting.size === 0) return;
    this.#scheduled = true;
    setImmediate(() => this.#turn());
  }

  #turn(): void {
    let left = TASKS_PER_TURN;
    for (const task of this.#waiting) {
      this.#waiting.delete(task);
      task();
      if (--left === 0) break;
    }
    this.#scheduled = false;
    this.#schedule();
  }
}
