import { createHash, timingSafeEqual } from 'node:crypto';
import type { FastifyRequest } from 'fastify';
import { Refusal } from './refusal.js';

/** With a token, every request needs it. Without one, anybody may read and nobody may change anything. */
export function authorize(request: FastifyRequest, token: string | undefined): void {
  if (!token) {
    if (request.method === 'GET' || request.method === 'HEAD') return;
    throw new Refusal(403, 'changes are off because admin.token is not set');
  }
  const given = /^bearer +(.+)$/i.exec(request.headers.authorization ?? '')?.[1];
  if (given === undefined) throw new Refusal(401, 'send the admin token as "Authorization: Bearer TOKEN"');
  // Digests have one length, so the comparison does not give away the token's.
  if (!timingSafeEqual(digest(Buffer.from(given, 'latin1')), digest(Buffer.from(token)))) {
    throw new Refusal(401, 'the admin token is wrong');
  }
}

function digest(bytes: Buffer): Buffer {
  return createHash('sha256').update(bytes).digest();
}
