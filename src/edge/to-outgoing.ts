import type { Outgoing } from '../balancer/outgoing.js';
import { stripPrefix } from '../http/target.js';
import { type Inbound, UNKNOWN_LENGTH } from './inbound.js';
import type { Lane } from './lane.js';
import type { Arrival } from './relay.js';
import type { Forwarded } from './request-rules.js';
import type { Site } from './site.js';

/** What the balancer is asked to send for a client's request. */
export function toOutgoing(
  site: Site,
  lane: Lane,
  arrival: Arrival,
  inbound: Inbound,
  forwarded: Forwarded,
): Outgoing {
  const { request, client } = arrival;
  const { config, requestRules } = lane;
  const { bodyLength, target } = inbound;
  const { forwardedFor } = forwarded;
  const hasTrailers = inbound.announcesTrailers && bodyLength === UNKNOWN_LENGTH;
  return {
    target,
    headers: inbound.headers,
    clientIp: forwardedFor ? site.proxies.behind(client.address, forwardedFor) : client.address,
    fromTrustedProxy: client.isTrusted(site.proxies),
    method: inbound.method,
    path: config.stripPrefix ? stripPrefix(target, config.path) : target,
    fields: forwarded.fields,
    host: requestRules.fixedHost ?? (config.headers.host === 'client' ? inbound.host : undefined),
    body: bodyLength === 0 ? null : bodyOf(request, bodyLength),
    bodyLimits: site.limits,
    headFirst: true,
    trailers: hasTrailers ? () => requestRules.trailers(request.rawTrailers) : undefined,
    upgrade: arrival.upgrade,
    https: forwarded.https,
  };
}

/** A body that came with its head needs no stream, and goes out in one write. */
function bodyOf(request: Arrival['request'], length: number): unknown {
  if (request.readableLength !== length) return request;
  const body: unknown = request.read(length);
  request.resume();
  return body;
}
