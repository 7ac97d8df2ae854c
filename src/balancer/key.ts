import type { KeySource, PoolConfig } from '../config/schema.js';
import { cookieValues } from '../http/cookies.js';
import { fieldValue } from '../http/fields.js';
import { compilePathPattern } from '../http/path-pattern.js';
import { hostName, pathOf, queryValue } from '../http/target.js';
import { toByteString } from '../placement/bytes.js';

/** A request as the client sent it, in byte strings. */
export interface KeyedRequest {
  readonly target: string;
  /** Flat: name, value, name, value... */
  readonly headers: readonly string[];
  readonly clientIp: string;
}

/** All that the balancer reads of a request. */
export interface PoolRequest extends KeyedRequest {
  readonly method: string;
  /** The client spoke HTTPS. */
  readonly https: boolean;
  readonly fromTrustedProxy: boolean;
  /** A key that the caller gives, in place of the configured sources. */
  readonly key: string | undefined;
}

type Read = (request: KeyedRequest) => string | undefined;

/** Takes a request's key from the first source that has one. */
export class KeyReader {
  readonly #sources: readonly KeySource[];
  readonly #readers: readonly Read[];

  constructor(hash: Pick<PoolConfig['hash'], 'key' | 'algorithm'>) {
    this.#sources = hash.key;
    this.#readers = hash.key.map((source) => readerOf(source, hash.algorithm === 'ketama'));
  }

  read(request: KeyedRequest): string | undefined {
    for (const read of this.#readers) {
      const key = read(request);
      if (key) return key;
    }
    return undefined;
  }

  /** The source that `read` takes this request's key from. */
  sourceOf(request: KeyedRequest): KeySource | undefined {
    return this.#sources[this.#readers.findIndex((read) => read(request))];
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
