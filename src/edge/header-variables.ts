import type { HeaderValue, HeaderVariable } from '../config/header-values.js';
import { hostName } from '../http/target.js';
import { toByteString } from '../placement/bytes.js';

/** What variables are read from. */
export interface RequestFacts {
  readonly clientIp: string;
  /** The client's `Host`. */
  readonly host: string;
  readonly https: boolean;
  readonly requestId: string;
}

type Read = (request: RequestFacts, upstreamId: string) => string;

const VARIABLES: Record<HeaderVariable, Read> = {
  client: ({ clientIp }) => clientIp,
  host: ({ host }) => hostName(host),
  scheme: ({ https }) => (https ? 'https' : 'http'),
  requestId: ({ requestId }) => requestId,
  upstream: (_request, upstreamId) => toByteString(upstreamId),
};

/** The fields that one `set` block gives. */
export class SetFields {
  readonly #fixed: string[] = [];
  readonly #variable: [name: string, parts: (string | Read)[]][] = [];

  constructor(entries: readonly [string, HeaderValue][]) {
    for (const [name, value] of entries) {
      if (typeof value === 'string') this.#fixed.push(name, toByteString(value));
      else
        this.#variable.push([
          name,
          value.map((part) => (typeof part === 'string' ? toByteString(part) : VARIABLES[part.from])),
        ]);
    }
  }

  /** As a flat list of byte strings. */
  for(request: RequestFacts, upstreamId = ''): readonly string[] {
    if (this.#variable.length === 0) return this.#fixed;
    const fields = [...this.#fixed];
    for (const [name, parts] of this.#variable) {
      let value = '';
      for (const part of parts) value += typeof part === 'string' ? part : part(request, upstreamId);
      // HTTP/2 refuses a value with blanks at its ends, as an empty variable can leave.
      fields.push(name, value.replace(/^[ \t]+|[ \t]+$/g, ''));
    }
    return fields;
  }
}
