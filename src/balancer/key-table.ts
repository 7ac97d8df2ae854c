import { createHash } from 'node:crypto';
import type { BackendState } from './backend.js';

/** A longer key is kept as its digest, so that every live key takes about the same memory. */
const LONGEST_NAME = 24;
/** Growing one map of a million keys would stop traffic, so there are many small ones. */
const SHARDS = 64;

/** The keys on one backend since it last came up. Once it is `lost`, all of them are, in one step. */
export interface KeysOnBackend {
  readonly backend: BackendState;
  count: number;
  /** Their requests and tunnels. */
  open: number;
  lost: boolean;
}

export class HeldKey {
  readonly name: string;
  on: KeysOnBackend;
  /** Its requests and tunnels. */
  open = 0;
  /** While it has none: since when, in whole milliseconds, and its neighbours in the list of idle keys. */
  idleSince = 0;
  older: HeldKey | undefined = undefined;
  newer: HeldKey | undefined = undefined;

  constructor(name: string, on: KeysOnBackend) {
    this.name = name;
    this.on = on;
  }
}

/** What a key goes by in the table. Keys with one `{tag}` are held together, as they are placed together. */
export function nameOf(key: string, tags: boolean): string {
  const open = tags ? key.indexOf('{') : -1;
  const close = open < 0 ? -1 : key.indexOf('}', open + 1);
  const name = close > open + 1 ? key.slice(open + 1, close) : key;
  if (name.length <= LONGEST_NAME) return name;
  return createHash('sha256')
    .update(name, 'latin1')
    .digest()
    .toString('latin1', 0, LONGEST_NAME + 1);
}

/** The live keys of one pool in one process. Those with nothing open are listed by age, so expiry needs no search. */
export class KeyTable {
  size = 0;
  readonly #shards = Array.from({ length: SHARDS }, () => new Map<string, HeldKey>());
  #oldest: HeldKey | undefined;
  #newest: HeldKey | undefined;

  get(name: string): HeldKey | undefined {
    return this.#shardOf(name).get(name);
  }

  /** It starts out idle. */
  add(name: string, on: KeysOnBackend): HeldKey {
    // A copy, as a slice would keep the whole target or header alive.
    const key = new HeldKey(Buffer.from(name, 'latin1').toString('latin1'), on);
    this.#shardOf(name).set(key.name, key);
    this.size++;
    on.count++;
    this.#list(key);
    return key;
  }

  /** For an idle key. */
  remove(key: HeldKey): void {
    this.#unlist(key);
    this.#shardOf(key.name).delete(key.name);
    this.size--;
    key.on.count--;
  }

  acquire(key: HeldKey): void {
    if (key.open++ === 0) this.#unlist(key);
    key.on.open++;
  }

  release(key: HeldKey): void {
    if (--key.open === 0) this.#list(key);
    key.on.open--;
  }

  /** Removes up to `most` of the keys that have been idle for this long, and returns their names. */
  expire(idleMs: number, most: number): string[] {
    const names: string[] = [];
    const limit = performance.now() - idleMs;
    for (let key = this.#oldest; key && key.idleSince <= limit && names.length < most; key = this.#oldest) {
      names.push(key.name);
      this.remove(key);
    }
    return names;
  }

  *[Symbol.iterator](): Generator<HeldKey> {
    for (const shard of this.#shards) yield* shard.values();
  }

  #shardOf(name: string): Map<string, HeldKey> {
    let hash = 0;
    for (let i = 0; i < name.length; i++) hash = (hash * 31 + name.charCodeAt(i)) | 0;
    return this.#shards[hash & (SHARDS - 1)] as Map<string, HeldKey>;
  }

  #list(key: HeldKey): void {
    key.idleSince = Math.ceil(performance.now());
    key.older = this.#newest;
    if (this.#newest) this.#newest.newer = key;
    else this.#oldest = key;
    this.#newest = key;
  }

  #unlist(key: HeldKey): void {
    const { older, newer } = key;
    if (older) older.newer = newer;
    else this.#oldest = newer;
    if (newer) newer.older = older;
    else this.#newest = older;
    key.older = undefined;
    key.newer = undefined;
  }
}
