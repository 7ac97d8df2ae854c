import type { PoolConfig } from '../config/resolved.js';
import { hostName } from '../http/target.js';
import type { Pool } from '../upstream/pool.js';
import { RequestHeaderRules } from './request-headers.js';
import { ResponseHeaderRules } from './response-headers.js';

/** A pool as the edge sees it, with the rules made from its config. */
export interface Route {
  readonly config: PoolConfig;
  readonly pool: Pool;
  readonly requestRules: RequestHeaderRules;
  readonly responseRules: ResponseHeaderRules;
  /** A key from a header is never logged, so neither is a request id that serves as one. */
  readonly logsRequestId: boolean;
}

export function createRoute(config: PoolConfig, pool: Pool): Route {
  const { key } = config.hash;
  const idField = (config.headers.requestId || '').toLowerCase();
  return {
    config,
    pool,
    requestRules: new RequestHeaderRules(config.headers),
    responseRules: new ResponseHeaderRules(config),
    logsRequestId: !key.some((source) => source.type === 'header' && source.name === idField),
  };
}

interface Match<T> {
  /** Lower case; `*.example.com` matches at any depth. Empty for any host. */
  readonly hosts: readonly string[];
  /** A prefix of whole segments, without a final slash. Empty for any path. */
  readonly path: string;
  readonly value: T;
}

/** Finds a request's route: exact host, then the longest wildcard, then any host; within each, the longest path. */
export class Router<T> {
  readonly #byHost = new Map<string, Match<T>[]>();
  readonly #anyHost: Match<T>[] = [];
  /** No wildcard is longer, so a host of many labels costs no more look-ups. */
  #longestHost = 0;

  constructor(routes: readonly Match<T>[]) {
    for (const route of routes.toSorted((a, b) => b.path.length - a.path.length)) {
      if (route.hosts.length === 0) this.#anyHost.push(route);
      for (const host of route.hosts) {
        this.#byHost.set(host, [...(this.#byHost.get(host) ?? []), route]);
        this.#longestHost = Math.max(this.#longestHost, host.length);
      }
    }
  }

  match(hostHeader: string, target: string): T | undefined {
    if (this.#byHost.size === 0) return byPath(this.#anyHost, target)?.value;
    const host = hostName(hostHeader);
    let route = byPath(this.#byHost.get(host), target);
    let dot = host.indexOf('.', Math.max(1, host.length - this.#longestHost));
    for (; !route && dot !== -1; dot = host.indexOf('.', dot + 1)) {
      route = byPath(this.#byHost.get(`*${host.slice(dot)}`), target);
    }
    return (route ?? byPath(this.#anyHost, target))?.value;
  }
}

function byPath<T>(routes: readonly Match<T>[] | undefined, target: string): Match<T> | undefined {
  if (!routes) return undefined;
  for (const route of routes) {
    if (route.path === '') return route;
    const next = target[route.path.length];
    if (target.startsWith(route.path) && (next === undefined || next === '/' || next === '?')) return route;
  }
  return undefined;
}
