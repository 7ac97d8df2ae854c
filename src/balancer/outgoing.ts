import type { PoolConfig } from '../config/schema.js';
import { OWNER_FIELD, REASON_FIELD } from '../http/forwarding.js';
import { toByteString } from '../placement/bytes.js';
import type { KeyedRequest } from './key.js';
import type { BodyLimits } from './request-body.js';
import type { Reason } from './selector.js';
import type { Upstream } from './upstream.js';

/** A request to place and send. Key and pin are read from the inherited fields, as the client sent them. */
export interface Outgoing extends KeyedRequest {
  readonly fromTrustedProxy?: boolean | undefined;
  readonly method: string;
  readonly path: string;
  /** The fields to send, flat, without `Host`. */
  readonly fields: string[];
  /** Undefined to send the backend's own. */
  readonly host: string | undefined;
  /** A stream, or anything that undici can send more than once. */
  readonly body: unknown;
  readonly bodyLimits?: BodyLimits | undefined;
  /** The head is sent ahead of a body that is late. */
  readonly headFirst?: boolean | undefined;
  readonly trailers?: (() => [string, string][]) | undefined;
  readonly upgrade: string | undefined;
  /** The client spoke HTTPS. */
  readonly https: boolean;
  readonly key?: string | undefined;
  readonly idempotent?: boolean | undefined;
  readonly timeouts?: PoolConfig['timeouts'] | undefined;
}

/** RFC 9110, 9.2.2, and the safe methods of later RFCs. */
const IDEMPOTENT = new Set([
  'GET',
  'HEAD',
  'OPTIONS',
  'TRACE',
  'PUT',
  'DELETE',
  'QUERY',
  'PROPFIND',
  'REPORT',
  'SEARCH',
]);

export function isIdempotent(request: Outgoing): boolean {
  return request.idempotent ?? IDEMPOTENT.has(request.method);
}

/** Tells a stand-in whose request this is, and why it has it. */
export function handoffFields(owner: Upstream, reason: Reason): string[] {
  return [OWNER_FIELD, toByteString(owner.backend.id), REASON_FIELD, reason === 'retry' ? 'down' : reason];
}
