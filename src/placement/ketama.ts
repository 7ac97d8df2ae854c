import { toByteString } from './bytes.js';
import { CIRCUMFERENCE, Circle, SLICE, stepsBeforeScan } from './circle.js';
import { crc32, extendCrc32 } from './crc.js';
import type { Filter, Member, Ranking } from './placement.js';

const POINTS_PER_WEIGHT = 160;

/** The CRC-32 of a server's host, a NUL and its port, with the id split as nginx splits a `server`. */
function serverChecksum(id: string): number {
  const [, host = id, port = ''] = /^unix:(.*)$/is.exec(id) ?? /^(.*):(\d*)$/s.exec(id) ?? [];
  const bytes = toByteString(`${host}\0${port}`);
  return crc32(bytes, 0, bytes.length);
}

export function* buildKetama(members: readonly Member[]): Generator<void, Ranking> {
  const checksums = Int32Array.from(members, (member) => serverChecksum(member.id));
  const counts = members.map((member) => Math.max(Math.round(member.weight * POINTS_PER_WEIGHT), 1));
  yield;
  const circle = yield* Circle.build(counts, (member, _, previous) =>
    extendCrc32(checksums[member] as number, previous),
  );
  return new Ketama(circle, counts);
}

/** The placement of nginx's `hash ... consistent`: members rank as a clockwise walk from the key meets them. */
class Ketama implements Ranking {
  readonly #circle: Circle;
  readonly #counts: readonly number[];

  constructor(circle: Circle, counts: readonly number[]) {
    this.#circle = circle;
    this.#counts = counts;
  }

  hash(key: string, start: number, end: number): number {
    return crc32(key, start, end);
  }

  owner(hash: number): number {
    return this.#circle.owners[this.#circle.find(hash)] as number;
  }

  first(hash: number, filter: Filter): number {
    const { owners } = this.#circle;
    const scanAt = stepsBeforeScan(this.#counts.length);
    let at = this.#circle.find(hash);
    for (let step = 0; step < owners.length; step++) {
      const member = owners[at] as number;
      if (!this.#isShadowed(at) && filter.accepts(member)) return member;
      if (step === scanAt && this.#firstListed(filter) < 0) return -1;
      at = at + 1 === owners.length ? 0 : at + 1;
    }
    return this.#firstListed(filter);
  }

  preference(hash: number, count: number): number[] {
    const { owners } = this.#circle;
    const start = this.#circle.find(hash);
    const found = new Set<number>();
    for (let step = 0; step < owners.length && found.size < count; step++) {
      const at = (start + step) % owners.length;
      if (!this.#isShadowed(at)) found.add(owners[at] as number);
    }
    // Ids that split alike, such as `a` and `a:`, have the same points, so the walk meets only one of them.
    for (let member = 0; found.size < count; member++) found.add(member);
    return [...found];
  }

  points(index: number): number {
    return this.#counts[index] as number;
  }

  *shares(): Generator<void, number[]> {
    const { positions, owners } = this.#circle;
    const shares = this.#counts.map(() => 0);
    let previous = (positions.at(-1) as number) - CIRCUMFERENCE;
    for (let at = 0; at < positions.length; at++) {
      const member = owners[at] as number;
      shares[member] = (shares[member] as number) + ((positions[at] as number) - previous) / CIRCUMFERENCE;
      previous = positions[at] as number;
      if (at % SLICE === SLICE - 1) yield;
    }
    return shares;
  }

  /** Whether an earlier point has the same position. nginx keeps only one of them, so a search skips the rest. */
  #isShadowed(at: number): boolean {
    return at > 0 && this.#circle.positions[at] === this.#circle.positions[at - 1];
  }

  #firstListed(filter: Filter): number {
    for (let member = 0; member < this.#counts.length; member++) {
      if (filter.accepts(member)) return member;
    }
    return -1;
  }
}
