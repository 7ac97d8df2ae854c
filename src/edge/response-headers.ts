import type { Backend } from '../balancer/backend.js';
import type { PoolConfig } from '../config/schema.js';
import { FieldTable, HOP_BY_HOP, nominate, without } from '../http/fields.js';
import { restorePrefix } from '../http/prefix.js';
import { toByteString } from '../placement/bytes.js';
import { authorityOf } from '../upstream/connections.js';
import { SetFields } from './header-variables.js';
import type { ForwardedHeaders } from './request-headers.js';

type Kind = 'drop' | 'connection' | 'length' | 'coding' | 'trailer' | 'upgrade';

/** Only what the parser takes for chunked. With a tab after it, the chunks would be passed on as the body. */
const CHUNKED = /^chunked *$/i;

/** A response's header fields as the client gets them, with the framing held apart. */
export interface ResponseHead {
  fields: string[];
  length: string | undefined;
  /** The `Trailer` announcement, which only a chunked response may carry. */
  trailer: string | undefined;
  upgrade: string | undefined;
  /** It has a transfer coding other than chunked, which cannot be passed on. */
  coded: boolean;
}

/** One pool's rules for response header fields. */
export class ResponseHeaderRules {
  readonly #table: FieldTable<Kind>;
  readonly #set: SetFields;
  /** Empty unless it is to be restored. */
  readonly #prefix: string;
  readonly #upstreamField: string | undefined;

  constructor(config: PoolConfig) {
    const { response, upstream } = config.headers;
    const dropped = [
      ...HOP_BY_HOP,
      ...response.remove,
      ...Object.keys(response.set),
      ...(upstream ? [upstream] : []),
    ];
    this.#table = new FieldTable<Kind>([
      ...dropped.map((name): [string, Kind] => [name, 'drop']),
      ['connection', 'connection'],
      ['content-length', 'length'],
      ['transfer-encoding', 'coding'],
      ['trailer', 'trailer'],
      ['upgrade', 'upgrade'],
    ]);
    this.#set = new SetFields(Object.entries(response.set));
    this.#prefix = config.restorePrefix ? config.path : '';
    this.#upstreamField = upstream;
  }

  /** Drops what must not be passed on. Alone, it serves for interim responses and trailers. */
  filter(texts: readonly string[]): ResponseHead {
    const head: ResponseHead = {
      fields: [],
      length: undefined,
      trailer: undefined,
      upgrade: undefined,
      coded: false,
    };
    let nominated: Set<string> | undefined;
    for (let i = 0; i < texts.length; i += 2) {
      const name = texts[i] as string;
      const kind = this.#table.kindOf(name);
      if (kind === 'drop') continue;
      const value = texts[i + 1] ?? '';
      if (kind === undefined) head.fields.push(name, value);
      else if (kind === 'length') head.length = value.trim();
      else if (kind === 'connection') nominated = nominate(nominated, value);
      else if (kind === 'coding') head.coded ||= !CHUNKED.test(value);
      else if (kind === 'trailer') head.trailer = head.trailer ? `${head.trailer}, ${value}` : value;
      else head.upgrade = value;
    }
    if (nominated) head.fields = without(head.fields, nominated);
    return head;
  }

  /** Adds what Ringway sets on a final response. */
  complete(head: ResponseHead, request: ForwardedHeaders, backend: Backend | undefined): void {
    const upstreamId = backend?.id;
    if (this.#prefix) {
      const ownHosts = [request.setHost, backend && authorityOf(backend)];
      restorePrefix(head.fields, { prefix: this.#prefix, publicHost: request.host, ownHosts });
    }
    for (const field of this.#set.for(request, upstreamId)) head.fields.push(field);
    if (this.#upstreamField && upstreamId !== undefined)
      head.fields.push(this.#upstreamField, toByteString(upstreamId));
  }
}
