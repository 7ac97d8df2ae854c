import { isIPv6 } from 'node:net';
import type { UpstreamConfig } from '../config/schema.js';
import type { Candidate } from '../health/watched-backend.js';
import type { Endpoint, Query } from './lookup.js';

/** RFC 2782 gives a record of weight 0 "a very small chance" beside weighted ones. */
const LEAST_SRV_SHARE = 0.01;

/** What to ask DNS for an upstream; undefined for one that stands for itself. */
export function queryOf({ resolve, url }: UpstreamConfig): Query | undefined {
  return resolve ? { type: resolve, name: new URL(url).hostname } : undefined;
}

function expand(upstream: UpstreamConfig, endpoints: readonly Endpoint[]): Candidate[] {
  const { protocol, port: statedPort } = new URL(upstream.url);
  const defaultPort = protocol === 'https:' ? 443 : 80;

  // SRV weights count against the heaviest of their priority, as their scale is the DNS server's choice.
  const heaviest = new Map<number, number>();
  for (const { srv } of endpoints) {
    if (srv) heaviest.set(srv.priority, Math.max(srv.weight, heaviest.get(srv.priority) ?? 0));
  }
  const bestPriority = Math.min(...heaviest.keys());

  return endpoints.map(({ address, name, srv }) => {
    const port = srv?.port ?? Number(statedPort || defaultPort);
    // URL gives each IPv6 address one spelling.
    const host = isIPv6(address) ? new URL(`http://[${address}]`).hostname : address;
    const scale = srv && heaviest.get(srv.priority);
    return {
      id: `${host}:${port}`,
      url: port === defaultPort ? `${protocol}//${host}` : `${protocol}//${host}:${port}`,
      name,
      weight: upstream.weight * (scale ? Math.max(LEAST_SRV_SHARE, srv.weight / scale) : 1),
      zone: upstream.zone,
      backup: upstream.backup || (srv !== undefined && srv.priority > bestPriority),
      drain: upstream.drain,
    };
  });
}

function compareText(a = '', b = ''): number {
  return a < b ? -1 : Number(a > b);
}

/** By id, and among the finds of one address the one that counts first. No order of input shows through. */
function compare(a: Candidate, b: Candidate): number {
  return (
    compareText(a.id, b.id) ||
    Number(a.drain) - Number(b.drain) ||
    Number(a.backup) - Number(b.backup) ||
    b.weight - a.weight ||
    compareText(a.name, b.name) ||
    compareText(a.zone, b.zone) ||
    compareText(a.url, b.url)
  );
}

/**
 * A pool's members: the plain upstreams in their order, then what DNS found, by id. An address that
 * occurs twice is one member, and a plain upstream overrides a find but keeps its name, which TLS verifies.
 */
export function listMembers(
  upstreams: readonly UpstreamConfig[],
  endpointsOf: (query: Query) => readonly Endpoint[],
): Candidate[] {
  const stated: Candidate[] = [];
  const found: Candidate[] = [];
  for (const upstream of upstreams) {
    const { resolve: _resolve, ...plain } = upstream;
    const query = queryOf(upstream);
    if (query === undefined) stated.push(plain);
    else found.push(...expand(upstream, endpointsOf(query)));
  }

  found.sort(compare);
  const names = new Map(found.toReversed().map(({ url, name }) => [url, name]));
  const members = stated.map((member): Candidate => {
    const name = names.get(member.url);
    return name === undefined ? member : { ...member, name };
  });
  const ids = new Set(members.map(({ id }) => id));
  const urls = new Set(members.map(({ url }) => url));
  for (const candidate of found) {
    if (ids.has(candidate.id) || urls.has(candidate.url)) continue;
    ids.add(candidate.id);
    members.push(candidate);
  }
  return members;
}
