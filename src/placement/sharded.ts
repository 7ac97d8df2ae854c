import { derive, murmur3 } from './hash.js';
import type { Filter, Ranking } from './placement.js';

function primeFrom(least: number): number {
  for (let candidate = Math.max(least, 2); ; candidate++) {
    let divisor = 2;
    while (divisor * divisor <= candidate && candidate % divisor !== 0) divisor++;
    if (divisor * divisor > candidate) return candidate;
  }
}

/**
 * The base of `modulo`, `jump` and `slots`, which name a key's owner but no second choice. This orders the
 * other members by stepping through their indexes, with a start and a stride that come from the hash, so
 * that a failed member's keys spread over all the rest. The steps wrap at a prime, which makes every
 * stride visit every member.
 */
export abstract class Sharded implements Ranking {
  protected readonly size: number;
  readonly #cycle: number;

  constructor(size: number) {
    this.size = size;
    this.#cycle = primeFrom(size);
  }

  abstract owner(hash: number): number;

  hash(key: string, start: number, end: number): number {
    return murmur3(key, start, end, 0);
  }

  first(hash: number, filter: Filter): number {
    const owner = this.owner(hash);
    if (filter.accepts(owner)) return owner;
    const cycle = this.#cycle;
    const stride = this.#stride(hash);
    for (let step = 0, member = this.#start(hash); step < cycle; step++) {
      if (member < this.size && filter.accepts(member)) return member;
      member += stride;
      if (member >= cycle) member -= cycle;
    }
    return -1;
  }

  preference(hash: number, count: number): number[] {
    const owner = this.owner(hash);
    const stride = this.#stride(hash);
    const order = [owner];
    for (let member = this.#start(hash); order.length < count; member = (member + stride) % this.#cycle) {
      if (member < this.size && member !== owner) order.push(member);
    }
    return order;
  }

  points(_index: number): number {
    return 1;
  }

  *shares(): Generator<void, number[]> {
    const points = Array.from({ length: this.size }, (_, index) => this.points(index));
    yield;
    const total = points.reduce((sum, count) => sum + count);
    return points.map((count) => count / total);
  }

  #start(hash: number): number {
    return (derive(hash, 0) >>> 0) % this.#cycle;
  }

  #stride(hash: number): number {
    return 1 + ((derive(hash, 1) >>> 0) % (this.#cycle - 1));
  }
}

/** The hash modulo the number of members: even, but a change of that number moves most keys. */
export class Modulo extends Sharded {
  owner(hash: number): number {
    return (hash >>> 0) % this.size;
  }
}

// Jump hash multiplies by 2862933555777941757. It is kept in 32-bit halves, as BigInt would allocate.
const MULTIPLIER_HIGH = 0x27bb2ee6;
const MULTIPLIER_LOW = 0x87b0b0fd;

/** Lamping and Veach's jump consistent hash (arXiv 1406.2294), with the unsigned hash as its 64-bit key. */
export class Jump extends Sharded {
  owner(hash: number): number {
    let high = 0;
    let low = hash;
    let bucket = 0;
    for (let next = 0; next < this.size; ) {
      bucket = next | 0;
      // The top half of low * MULTIPLIER_LOW + 1, in two parts that each fit a double exactly.
      const lower = (low & 0xffff) * MULTIPLIER_LOW + 1;
      const carry = ((low >>> 16) * MULTIPLIER_LOW + Math.floor(lower / 0x10000)) / 0x10000;
      high = (Math.imul(high, MULTIPLIER_LOW) + Math.imul(low, MULTIPLIER_HIGH) + (carry | 0)) | 0;
      low = (Math.imul(low, MULTIPLIER_LOW) + 1) | 0;
      next = (bucket + 1) * (2 ** 31 / ((high >>> 1) + 1));
    }
    return bucket;
  }
}
