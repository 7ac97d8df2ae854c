import { isIPv6 } from 'node:net';
import type { Backend } from '../balancer/backend.js';
import type { UpstreamConfig } from '../config/schema.js';
import type { Endpoint, Query } from './lookup.js';

/** RFC 2782 gives a record of weight 0 "a very small chance" beside weighted ones. */
const LEAST_SRV_SHARE = 0.01;

/** What to ask DNS for an upstream; undefined for one that stands for itself. */
export function queryOf({ resolve, url }: UpstreamConfig): Query | undefined {
  return resolve ? { type: resolve, name: new URL(url).hostname } : undefined;
}

const recordOf = ({ name, srv }: Endpoint): string => `${name} ${srv?.port} ${srv?.priority} ${srv?.weight}`;

/**
 * The factor on the upstream's weight for each address of each SRV record of one priority. A record's
 * addresses split its weight. The heaviest address gets 1, as the scale is the DNS server's choice.
 */
function srvFactors(endpoints: readonly Endpoint[]): [string, number][] {
  const heaviest = Math.max(...endpoints.map(({ srv }) => srv?.weight ?? 0));
  const records = new Map<string, { share: number; addresses: Set<string> }>();
  for (const endpoint of endpoints) {
    const share = heaviest > 0 ? Math.max(LEAST_SRV_SHARE, (endpoint.srv?.weight ?? 0) / heaviest) : 1;
    const record = records.get(recordOf(endpoint)) ?? { share, addresses: new Set() };
    record.addresses.add(endpoint.address);
    records.set(recordOf(endpoint), record);
  }
  // Counting against the fewest addresses leaves the shares exact where all targets have as many.
  const fewest = Math.min(...Array.from(records.values(), ({ addresses }) => addresses.size));
  const split = Array.from(records, ([key, { share, addresses }]) => ({
    key,
    each: share * (fewest / addresses.size),
  }));
  const top = Math.max(...split.map(({ each }) => each));
  return split.map(({ key, each }) => [key, each / top]);
}

function expand(upstream: UpstreamConfig, endpoints: readonly Endpoint[]): Backend[] {
  const { protocol, port: statedPort } = new URL(upstream.url);
  const defaultPort = protocol === 'https:' ? 443 : 80;
  const priorities = [...new Set(endpoints.flatMap(({ srv }) => srv?.priority ?? []))].sort((a, b) => a - b);
  const factors = new Map(
    priorities.flatMap((priority) => srvFactors(endpoints.filter(({ srv }) => srv?.priority === priority))),
  );

  return endpoints.map((endpoint) => {
    const { address, name, srv } = endpoint;
    const port = srv?.port ?? Number(statedPort || defaultPort);
    // URL gives each IPv6 address one spelling.
    const host = isIPv6(address) ? new URL(`http://[${address}]`).hostname : address;
    const priority = srv ? priorities.indexOf(srv.priority) : 0;
    return {
      id: `${host}:${port}`,
      url: port === defaultPort ? `${protocol}//${host}` : `${protocol}//${host}:${port}`,
      name,
      weight: upstream.weight * (factors.get(recordOf(endpoint)) ?? 1),
      zone: upstream.zone,
      backup: upstream.backup || priority > 0,
      ...(srv && { priority }),
      drain: upstream.drain,
    };
  });
}

/** A final dot is for the resolver alone: TLS forbids it in a server name (RFC 6066, section 3). */
function nameWithoutDot(url: string): string | undefined {
  return /^https?:\/\/([^:]+)\.(?::\d+)?$/.exec(url)?.[1];
}

function compareText(a = '', b = ''): number {
  return a < b ? -1 : Number(a > b);
}

/** By id, and among the finds of one address the one that counts first. No order of input shows through. */
function compare(a: Backend, b: Backend): number {
  return (
    compareText(a.id, b.id) ||
    Number(a.drain) - Number(b.drain) ||
    Number(a.backup) - Number(b.backup) ||
    (a.priority ?? 0) - (b.priority ?? 0) ||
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
): Backend[] {
  const stated: Backend[] = [];
  const found: Backend[] = [];
  for (const upstream of upstreams) {
    const { resolve: _resolve, ...plain } = upstream;
    const query = queryOf(upstream);
    if (query === undefined) stated.push(plain);
    else found.push(...expand(upstream, endpointsOf(query)));
  }

  found.sort(compare);
  const names = new Map(found.toReversed().map(({ url, name }) => [url, name]));
  const members = stated.map((member): Backend => {
    const name = names.get(member.url) ?? nameWithoutDot(member.url);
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
