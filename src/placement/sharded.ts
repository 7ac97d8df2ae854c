import { derive, murmur3 } from './hash.js';
import type { Filter } from './placement.js';
import type { Ranking } from './ranking.js';

function primeFrom(least: number): number {
  for (let candidate = Math.max(least, 2); ; candidate++) {
    let divisor = 2;
    while (divisor * divisor <= candidate && candidate % divisor !== 0) divisor++;
    if (divisor * divisor > candidate) return candidate;
  }
}

/**
 * The base of the algorithms that name only an owner. The other members follow in a cycle whose start
 * and stride come from the hash, so a failed member's keys spread over all the rest and do not fall on
 * its neighbour. The cycle's length is prime, so that every stride meets every member.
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
