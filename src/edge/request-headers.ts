import { randomUUID } from 'node:crypto';
import type { PoolConfig } from '../config/schema.js';
import { FieldTable, HOP_BY_HOP, pairsOf, without } from '../http/fields.js';
import { FORGED_FIELDS, FORWARDING_FIELDS } from '../http/forwarding.js';
import { toByteString } from '../placement/bytes.js';
import type { ClientConnection } from './connections.js';
import { type RequestHead, UNKNOWN_LENGTH } from './request-head.js';

type Kind = 'drop' | 'length' | 'trailer' | 'for' | 'proto' | 'host' | 'claim' | 'id' | 'hops';

const REQUEST_ID = /^[!-~]{1,200}$/;

/** A request's header fields as the backend gets them. */
export interface ForwardedHeaders {
  readonly fields: string[];
  readonly requestId: string;
  /** What a trusted proxy said of the addresses before it. */
  readonly forwardedFor: string | undefined;
  readonly https: boolean;
  /** `Max-Forwards` has run out, so the request is for Ringway itself. */
  readonly lastHop: boolean;
}

/** One pool's rules for request header fields. */
export class RequestHeaderRules {
  /** A `Host` that the config sets. */
  readonly fixedHost: string | undefined;
  readonly #table: FieldTable<Kind>;
  readonly #idField: string | false;
  readonly #set: string[];
  /** The config's own word on a field also beats what Ringway would add. */
  readonly #overruled: Set<string> | undefined;

  constructor({ request, requestId }: PoolConfig['headers']) {
    const all = (names: readonly string[], kind: Kind): [string, Kind][] => names.map((name) => [name, kind]);
    this.#table = new FieldTable<Kind>([
      ...all([...HOP_BY_HOP, 'host', 'expect', 'http2-settings', ...FORGED_FIELDS], 'drop'),
      ...all(FORWARDING_FIELDS, 'claim'),
      ...all(requestId ? [requestId] : [], 'id'),
      ['content-length', 'length'],
      ['trailer', 'trailer'],
      ['max-forwards', 'hops'],
      ['x-forwarded-for', 'for'],
      ['x-forwarded-proto', 'proto'],
      ['x-forwarded-host', 'host'],
    ]);
    const set = Object.entries(request.set).map(([name, value]) => [name, toByteString(value)] as const);
    const names = [...request.remove, ...Object.keys(request.set)].map((name) => name.toLowerCase());
    this.#idField = requestId;
    this.fixedHost = set.find(([name]) => name.toLowerCase() === 'host')?.[1];
    this.#set = set.filter(([name]) => name.toLowerCase() !== 'host').flat();
    this.#overruled = names.length > 0 ? new Set(names) : undefined;
  }

  apply(head: RequestHead, client: ClientConnection, trusted: boolean): ForwardedHeaders {
    const { headers, nominated } = head;
    let fields: string[] = [];
    let forwardedFor: string | undefined;
    let proto: string | undefined;
    let host: string | undefined;
    let requestId = '';
    let lastHop = false;
    for (let i = 0; i < headers.length; i += 2) {
      const name = headers[i] as string;
      const value = headers[i + 1] as string;
      const kind = this.#table.kindOf(name);
      if (nominated && kind !== 'length' && nominated.has(name.toLowerCase())) continue;
      if (kind === undefined || kind === 'length') fields.push(name, value);
      else if (kind === 'drop') continue;
      else if (kind === 'id') requestId ||= REQUEST_ID.test(value) ? value : '';
      else if (kind === 'trailer') head.bodyLength === UNKNOWN_LENGTH && fields.push(name, value);
      else if (kind === 'hops') {
        // RFC 9110, 7.6.2
        const counts = (head.method === 'TRACE' || head.method === 'OPTIONS') && /^\d{1,9}$/.test(value);
        lastHop = counts && Number(value) === 0;
        fields.push(name, counts ? String(Number(value) - 1) : value);
      } else if (!trusted || value === '') continue;
      else if (kind === 'for') forwardedFor = forwardedFor ? `${forwardedFor}, ${value}` : value;
      else if (kind === 'proto') proto ??= value;
      else if (kind === 'host') host ??= value;
      else fields.push(name, value);
    }
    fields.push('X-Forwarded-For', forwardedFor ? `${forwardedFor}, ${client.address}` : client.address);
    fields.push('X-Forwarded-Proto', proto ?? (client.secure ? 'https' : 'http'));
    host ??= head.host;
    if (host) fields.push('X-Forwarded-Host', host);
    if (this.#idField) {
      requestId ||= randomUUID();
      fields.push(this.#idField, requestId);
    }
    if (this.#overruled) fields = [...without(fields, this.#overruled), ...this.#set];
    const https = proto === undefined ? client.secure : /^(https|wss)\b/i.test(proto);
    return { fields, requestId, forwardedFor, https, lastHop };
  }

  /** A trailer cannot say what a header could not. */
  trailers(raw: readonly string[]): [string, string][] {
    return pairsOf(raw).filter(
      ([name]) => !this.#table.kindOf(name) && !this.#overruled?.has(name.toLowerCase()),
    );
  }
}
