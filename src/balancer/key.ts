import type { KeySource, PoolConfig } from '../config/schema.js';
import { compilePathPattern } from '../http/path-pattern.js';
import { toByteString } from '../placement/bytes.js';
import { cookieValues } from './cookies.js';
import { fieldValue, hostName, isNamed, pathOf } from './fields.js';

/** A request as the client sent it, in byte strings. */
export interface KeyedRequest {
  readonly target: string;
  /** Flat: name, value, name, value... */
  readonly headers: readonly string[];
  readonly clientIp: string;
}

type Read = (request: KeyedRequest) => string | undefined;

/** Takes a request's key from the first source that has one. */
export class KeyReader {
  /** Where the last key that was read came from. */
  source: KeySource | undefined;
  readonly #sources: readonly KeySource[];
  readonly #readers: readonly Read[];

  constructor(hash: Pick<PoolConfig['hash'], 'key' | 'algorithm'>) {
    this.#sources = hash.key;
    this.#readers = hash.key.map((source) => readerOf(source, hash.algorithm === 'ketama'));
  }

  read(request: KeyedRequest): string | undefined {
    for (let i = 0; i < this.#readers.length; i++) {
      const key = (this.#readers[i] as Read)(request);
      if (key) {
        this.source = this.#sources[i];
        return key;
      }
    }
    this.source = undefined;
    return undefined;
  }
}

/** ketama must agree with nginx, which ignores the case of names and hashes a query argument undecoded. */
function readerOf(source: KeySource, likeNginx: boolean): Read {
  switch (source.type) {
    case 'header':
      return (request) => fieldValue(request.headers, source.name);
    case 'cookie': {
      const name = toByteString(source.name);
      const lowerCase = name.toLowerCase();
      if (likeNginx) return (request) => cookieValues(request.headers, lowerCase, true)[0];
      return (request) => cookieValues(request.headers, name)[0];
    }
    case 'query': {
      const name = toByteString(source.name);
      const wanted = likeNginx ? name.toLowerCase() : name;
      return (request) => queryValue(request.target, wanted, likeNginx);
    }
    case 'path': {
      if (source.pattern === undefined) return (request) => pathOf(request.target);
      const keyIn = compilePathPattern(source.pattern);
      return (request) => keyIn(pathOf(request.target));
    }
    case 'uri':
      return (request) => request.target;
    case 'host':
      return (request) => hostName(fieldValue(request.headers, 'host') ?? '');
    case 'none':
      return () => undefined;
    case 'ip':
      return (request) => request.clientIp;
  }
}

// URLSearchParams would turn bytes that are not UTF-8 into one replacement character, merging keys.
function queryValue(target: string, name: string, likeNginx: boolean): string | undefined {
  const mark = target.indexOf('?');
  if (mark === -1) return undefined;
  for (const pair of target.slice(mark + 1).split('&')) {
    const equals = pair.indexOf('=');
    if (equals === -1 || equals === pair.length - 1) continue;
    const found = decodeBytes(pair.slice(0, equals));
    if (likeNginx ? !isNamed(found, name) : found !== name) continue;
    return likeNginx ? pair.slice(equals + 1) : decodeBytes(pair.slice(equals + 1));
  }
  return undefined;
}

function decodeBytes(text: string): string {
  return text.replace(/\+|%[0-9a-f]{2}/gi, (match) =>
    match === '+' ? ' ' : String.fromCharCode(Number.parseInt(match.slice(1), 16)),
  );
}
