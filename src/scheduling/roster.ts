/**
 * The things that are open now, in no order. A `Set` would do, but for its old tables: it leaves one behind every few
 * additions, and each keeps its members alive until a full collection. That made a request a third more costly.
 */
export class Roster<T extends object> {
  readonly #seats: (T | undefined)[] = [];
  readonly #free: number[] = [];

  get size(): number {
    return this.#seats.length - this.#free.length;
  }

  /** Returns its seat, which `remove` needs. */
  add(item: T): number {
    const seat = this.#free.pop() ?? this.#seats.length;
    this.#seats[seat] = item;
    return seat;
  }

  /** Does nothing if it has been removed already. */
  remove(item: T, seat: number): void {
    if (this.#seats[seat] !== item) return;
    this.#seats[seat] = undefined;
    this.#free.push(seat);
  }

  /** Items may be removed on the way. */
  *[Symbol.iterator](): Generator<T, void> {
    for (const item of this.#seats) if (item) yield item;
  }
}
