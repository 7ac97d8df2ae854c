import { Sharded } from './sharded.js';

// The paper's multiplier, 2862933555777941757, in halves: BigInt would allocate at every step.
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
