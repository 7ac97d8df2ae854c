/** The number of positions on a circle. */
export const CIRCUMFERENCE = 2 ** 32;

/** How many points are handled between two yields. They take under a millisecond once V8 has compiled the loop. */
export const SLICE = 8192;

const MAX_POINTS = 2 ** 25;
const MAX_INDEX_BITS = 22;

/**
 * How many points a search passes before it asks the filter about every member directly. By then asking
 * costs little more than the search already has, and it ends a search in which no member is acceptable.
 */
export function stepsBeforeScan(members: number): number {
  return 32 + (members >> 2);
}

/**
 * Gives the position of a member's point number `n`, as a signed or unsigned 32-bit integer. `previous` is the
 * position of its point `n - 1`, or 0 for the first.
 */
export type PointSource = (member: number, n: number, previous: number) => number;

/**
 * The members' points in clockwise order, which both `ring` and `ketama` search. In a new circle, points at the
 * same position are in the order of their members.
 */
export class Circle {
  readonly positions: Uint32Array;
  readonly owners: Uint16Array;
  /**
   * Points whose positions share their top bits form a bucket. This holds the first point in or after each
   * bucket, so that a search starts next to its answer.
   */
  readonly #index: Uint32Array;
  readonly #shift: number;

  private constructor(size: number) {
    const bits = Math.min(Math.max(Math.ceil(Math.log2(size)) - 1, 1), MAX_INDEX_BITS);
    this.positions = new Uint32Array(size);
    this.owners = new Uint16Array(size);
    this.#index = new Uint32Array(2 ** bits + 1);
    this.#shift = 32 - bits;
  }

  /**
   * Sorts the points into their buckets by counting, because that sort can pause anywhere and its counts
   * become the index. Points are computed twice, which is cheaper than keeping an unsorted copy.
   */
  static *build(counts: readonly number[], source: PointSource): Generator<void, Circle> {
    const size = counts.reduce((sum, count) => sum + count, 0);
    if (size > MAX_POINTS) throw new RangeError(`a ring holds at most ${MAX_POINTS} points, not ${size}`);
    const circle = new Circle(size);
    // The system provides memory a page at a time, on first use. Scattered writes would ask for all in one step.
    for (const array of [circle.#index, circle.positions, circle.owners]) {
      for (let from = 0; from < array.length; from += 4 * SLICE) {
        array.fill(0, from, from + 4 * SLICE);
        yield;
      }
    }
    yield* eachPoint(counts, source, (position) => circle.#count(position));
    let start = 0;
    for (let bucket = 1; bucket < circle.#index.length; bucket += SLICE) {
      start = circle.#countsToStarts(bucket, start);
      yield;
    }
    yield* eachPoint(counts, source, (position, member) => circle.#place(position, member));
    for (let from = 0; from < size; from += SLICE) {
      circle.#sort(from, Math.min(from + SLICE, size));
      yield;
    }
    return circle;
  }

  /**
   * This circle without the points of members that have left, and with those of `added`. `moved` gives each old
   * member's new index, or -1. It reads and writes in order, which is many times quicker than a build.
   */
  *changed(moved: Int32Array, added: Circle, size: number): Generator<void, Circle> {
    const circle = new Circle(size);
    const { positions, owners } = circle;
    const index = circle.#index;
    const shift = circle.#shift;
    let kept = 0;
    let taken = 0;
    let bucket = 0;
    const slice = (from: number, to: number): void => {
      for (let at = from; at < to; at++) {
        while (kept < this.owners.length && moved[this.owners[kept] as number] === -1) kept++;
        const isNew =
          kept === this.owners.length ||
          (taken < added.owners.length &&
            (added.positions[taken] as number) < (this.positions[kept] as number));
        const position = (isNew ? added.positions[taken] : this.positions[kept]) as number;
        positions[at] = position;
        owners[at] = (isNew ? added.owners[taken++] : moved[this.owners[kept++] as number]) as number;
        for (const last = position >>> shift; bucket <= last; bucket++) index[bucket] = at;
      }
    };
    for (let from = 0; from < size; from += 2 * SLICE) {
      slice(from, Math.min(from + 2 * SLICE, size));
      yield;
    }
    index.fill(size, bucket);
    return circle;
  }

  /** The first point at or after a position, going round past the top. */
  find(position: number): number {
    const positions = this.positions;
    const target = position >>> 0;
    let at = (this.#index[position >>> this.#shift] as number) | 0;
    while (at < positions.length && (positions[at] as number) < target) at++;
    return at === positions.length ? 0 : at;
  }

  // During the build, entry b + 1 of the index first counts the points of bucket b and then says where its
  // next point goes. It ends up just past bucket b, which is where bucket b + 1 starts.
  #count(position: number): void {
    const entry = (position >>> this.#shift) + 1;
    this.#index[entry] = (this.#index[entry] as number) + 1;
  }

  #countsToStarts(from: number, firstStart: number): number {
    const index = this.#index;
    const to = Math.min(from + SLICE, index.length);
    let start = firstStart;
    for (let entry = from; entry < to; entry++) {
      const count = index[entry] as number;
      index[entry] = start;
      start += count;
    }
    return start;
  }

  #place(position: number, member: number): void {
    const entry = (position >>> this.#shift) + 1;
    const at = this.#index[entry] as number;
    this.#index[entry] = at + 1;
    this.positions[at] = position;
    this.owners[at] = member;
  }

  /** Orders the points within each bucket. An insertion sort is quick here, as a bucket holds about two. */
  #sort(from: number, to: number): void {
    const { positions, owners } = this;
    for (let next = from; next < to; next++) {
      const position = positions[next] as number;
      const owner = owners[next] as number;
      let at = next;
      for (; at > 0 && (positions[at - 1] as number) > position; at--) {
        positions[at] = positions[at - 1] as number;
        owners[at] = owners[at - 1] as number;
      }
      positions[at] = position;
      owners[at] = owner;
    }
  }
}

function* eachPoint(
  counts: readonly number[],
  source: PointSource,
  visit: (position: number, member: number) => void,
): Generator<void, void> {
  let member = 0;
  let n = 0;
  let previous = 0;
  // The loop is a function of its own because V8 optimises a long loop inside a generator late.
  const slice = (): void => {
    for (let done = 0; done < SLICE && member < counts.length; done++) {
      if (counts[member] === 0) {
        member++;
        continue;
      }
      previous = source(member, n, previous) | 0;
      visit(previous, member);
      if (++n === counts[member]) {
        member++;
        n = 0;
        previous = 0;
      }
    }
  };
  while (member < counts.length) {
    slice();
    yield;
  }
}
