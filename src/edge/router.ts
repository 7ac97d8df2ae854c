import { hostName } from '../http/target.js';

export interface Route<T> {
  /** Lower case; `*.example.com` matches at any depth. Empty for any host. */
  readonly hosts: readonly string[];
  /** A prefix of whole segments, without a final slash. Empty for any path. */
  readonly path: string;
  readonly value: T;
}

/** Finds a request's route: exact host, then the longest wildcard, then any host; within each, the longest path. */
export class Router<T> {
  readonly #byHost = new Map<string, Route<T>[]>();
  readonly #anyHost: Route<T>[] = [];
  /** No wildcard is longer, so a host of many labels costs no more look-ups. */
  #longestHost = 0;

  constructor(routes: readonly Route<T>[]) {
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

function byPath<T>(routes: readonly Route<T>[] | undefined, target: string): Route<T> | undefined {
  if (!routes) return undefined;
  for (const route of routes) {
    if (route.path === '') return route;
    const next = target[route.path.length];
    if (target.startsWith(route.path) && (next === undefined || next === '/' || next === '?')) return route;
  }
  return undefined;
}
