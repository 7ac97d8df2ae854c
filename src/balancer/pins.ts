import { createHash, createHmac } from 'node:crypto';
import type { PoolConfig } from '../config/schema.js';
import { cookieValue, isNamed } from './fields.js';
import type { Upstream } from './upstream.js';

type Sticky = NonNullable<PoolConfig['sticky']>;

export interface Pin {
  readonly upstream: Upstream;
  /** Signed with the first secret. A pin signed with a later one is honoured, and set anew. */
  readonly current: boolean;
}

const TOKEN = /^[\w-]{28}$/;
/** One cookie holds a token for each pool that shares it; past this many the oldest goes. */
const MAX_TOKENS = 32;
const COOKIE_PATH = /^\/[!-:<-~]+$/;
const SAME_SITE = { lax: 'Lax', strict: 'Strict', none: 'None' } as const;

const poolTag = (pool: string): string => createHash('sha256').update(pool).digest('base64url').slice(0, 6);

/** A stored format: changing it unpins every session. The tag says which pool may replace the token. */
export function pinToken(secret: string, pool: string, id: string): string {
  const mac = createHmac('sha256', secret).update(`ringway-pin-1\0${pool}\0${id}`).digest('base64url');
  return poolTag(pool) + mac.slice(0, 22);
}

/**
 * Whether the cookie can take its route's path. A browser keeps one cookie for each path, so the pins that
 * parallel requests get from several routes then do not overwrite each other.
 */
function fitsRoute({ cookie, path, domain }: Sticky, routePath: string): boolean {
  return path === '/' && domain === undefined && !/^__Host-/i.test(cookie) && COOKIE_PATH.test(routePath);
}

/** A pool's sticky cookie. Every valid token is computed up front, so checking one is a table look-up. */
export class Pins {
  readonly #sticky: Sticky;
  readonly #tag: string;
  /** Other pools may keep their tokens in the same cookie. */
  readonly #shared: boolean;
  readonly #pins = new Map<string, Pin>();
  readonly #tokens = new Map<Upstream, string>();

  private constructor(pool: string, routePath: string, sticky: Sticky) {
    this.#shared = !fitsRoute(sticky, routePath);
    this.#sticky = this.#shared ? sticky : { ...sticky, path: routePath };
    this.#tag = poolTag(pool);
  }

  static *build(
    { name: pool, path }: Pick<PoolConfig, 'name' | 'path'>,
    sticky: Sticky,
    upstreams: readonly Upstream[],
  ): Generator<void, Pins> {
    const pins = new Pins(pool, path, sticky);
    for (const upstream of upstreams) {
      for (const secret of sticky.secrets) {
        const token = pinToken(secret, pool, upstream.backend.id);
        const current = secret === sticky.secrets[0];
        pins.#pins.set(token, { upstream, current });
        if (current) pins.#tokens.set(upstream, token);
      }
      yield;
    }
    return pins;
  }

  /** A browser can send several cookies of one name, set for different paths or domains. */
  read(requestHeaders: readonly string[]): Pin | undefined {
    const value = cookieValue(requestHeaders, this.#sticky.cookie, this.#isPin);
    return value === undefined ? undefined : this.#lookUp(value);
  }

  /** The `Set-Cookie` value that pins a session to `upstream`, unless a reload has removed that. */
  cookieFor(upstream: Upstream, requestHeaders: readonly string[], https: boolean): string | undefined {
    const token = this.#tokens.get(upstream);
    if (token === undefined) return undefined;
    if (!this.#shared) return this.#serialize(token, https);
    const others = (cookieValue(requestHeaders, this.#sticky.cookie) ?? '')
      .split('.', MAX_TOKENS)
      .filter((other) => TOKEN.test(other) && !other.startsWith(this.#tag));
    return this.#serialize([token, ...others].slice(0, MAX_TOKENS).join('.'), https);
  }

  readonly #isPin = (value: string): boolean => this.#lookUp(value) !== undefined;

  #lookUp(value: string): Pin | undefined {
    if (!value.includes('.')) return this.#pins.get(value);
    return this.#pins.get(value.split('.', MAX_TOKENS).find((token) => token.startsWith(this.#tag)) ?? '');
  }

  #serialize(value: string, https: boolean): string {
    const { cookie, path, domain, maxAge, sameSite, secure } = this.#sticky;
    let line = `${cookie}=${value}; Path=${path}`;
    if (domain !== undefined) line += `; Domain=${domain}`;
    if (maxAge > 0) line += `; Max-Age=${Math.ceil(maxAge / 1000)}`;
    line += `; HttpOnly; SameSite=${SAME_SITE[sameSite]}`;
    // Browsers throw these cookies away unless they are Secure.
    const required = sameSite === 'none' || /^__(Host|Secure)-/i.test(cookie);
    return secure === true || (secure === 'auto' && (https || required)) ? `${line}; Secure` : line;
  }
}

/** A response's fields with a pin, and rewritten so that only the user's own cache may keep it. */
export function withPin(fields: readonly string[], cookie: string): string[] {
  const kept: string[] = [];
  const directives = ['private'];
  for (let i = 0; i < fields.length; i += 2) {
    const name = fields[i] as string;
    const value = fields[i + 1] as string;
    if (isNamed(name, 'cache-control')) {
      const own = (value.match(/(?:[^,"]|"[^"]*")+/g) ?? []).map((directive) => directive.trim());
      directives.push(...own.filter((directive) => !/^(public|private|s-maxage)\b|^$/i.test(directive)));
    } else if (!/cdn-cache-control$|^surrogate-control$/i.test(name)) {
      // A CDN obeys the fields left out here before Cache-Control (RFC 9213).
      kept.push(name, value);
    }
  }
  kept.push('Cache-Control', directives.join(', '), 'Set-Cookie', cookie);
  return kept;
}
