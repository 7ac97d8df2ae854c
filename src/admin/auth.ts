import { createHash, timingSafeEqual } from 'node:crypto';
import { BlockList, isIP, isIPv6 } from 'node:net';
import type { FastifyRequest } from 'fastify';
import { AdminError } from './control.js';

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

/** Names that nobody can register in public DNS: one label, and those of containers and clusters. */
const PRIVATE_NAME = /^[\w-]*$|\.(localhost|localdomain|internal|svc|cluster\.local)$/;

/**
 * A web page can point its own name at 127.0.0.1 and then read what listens there (DNS rebinding); only `Host`
 * gives it away. A listener on any other address is reached by names that Ringway cannot know.
 */
export function guardHost(request: FastifyRequest, bound: string, ownName: string | undefined): void {
  if (!LOOPBACK.check(bound, isIPv6(bound) ? 'ipv6' : 'ipv4')) return;
  const plain = (name: string): string => name.toLowerCase().replace(/^\[(.*)\]$|\.$/, '$1');
  const name = plain((request.headers.host ?? '').replace(/:\d*$/, ''));
  if (isIP(name) || PRIVATE_NAME.test(name) || name === plain(ownName ?? '')) return;
  throw new AdminError(403, 'without admin.token the API refuses this Host; use localhost or an IP address');
}

/** With a token, every request needs it. Without one, anybody may read and nobody may change anything. */
export function authorize(request: FastifyRequest, token: string | undefined): void {
  if (!token) {
    if (request.method === 'GET' || request.method === 'HEAD') return;
    throw new AdminError(403, 'changes are off because admin.token is not set');
  }
  const given = /^bearer +(.+)$/i.exec(request.headers.authorization ?? '')?.[1];
  if (given === undefined) throw new AdminError(401, 'send the admin token as "Authorization: Bearer TOKEN"');
  // Digests have one length, so the comparison does not give away the token's.
  if (!timingSafeEqual(digest(Buffer.from(given, 'latin1')), digest(Buffer.from(token)))) {
    throw new AdminError(401, 'the admin token is wrong');
  }
}

function digest(bytes: Buffer): Buffer {
  return createHash('sha256').update(bytes).digest();
}
