/**
 * Runs tasks one at a time, in order. Asking for a task that is already waiting joins that one, so a
 * burst costs at most one more run, and every caller gets a run that began after its call.
 */
export class Turns {
  readonly #waiting = new Map<string, Promise<unknown>>();
  #last: Promise<unknown> = Promise.resolve();

  /** Tasks with the same name must be interchangeable. */
  take<T>(name: string, task: () => Promise<T>): Promise<T> {
    const waiting = this.#waiting.get(name);
    if (waiting) return waiting as Promise<T>;
    const turn = this.run(() => {
      this.#waiting.delete(name);
      return task();
    });
    this.#waiting.set(name, turn);
    return turn;
  }

  /** A turn that no other task joins. */
  run<T>(task: () => Promise<T>): Promise<T> {
    const turn = this.#last.then(task);
    this.#last = turn.catch(() => {});
    return turn;
  }
}
