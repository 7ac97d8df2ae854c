import { Sharded } from './sharded.js';

/** The hash modulo the number of members: even, but a change of that number moves most keys. */
export class Modulo extends Sharded {
  owner(hash: number): number {
    return (hash >>> 0) % this.size;
  }
}
