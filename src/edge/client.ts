import type { Socket } from 'node:net';
import { plainAddress, type TrustedProxies } from './client-address.js';
import type { Refusal } from './inbound.js';

/** Whatever serves a request, and must hear what happens to its connection. */
export interface Attendant {
  clientLeft(): void;
  /** The client sent something that is not HTTP. */
  clientErred(refusal: Refusal): void;
}

/** One client connection: what is worked out once for all its requests, and what it is busy with. */
export class Client {
  readonly socket: Socket;
  readonly address: string;
  readonly secure: boolean;
  /** The HTTP/1 request being served. Pipelined ones take turns. */
  serving: Attendant | undefined;
  /** Pipelined requests that wait for their turn. */
  queued = 0;
  tunnelled = false;
  /** It has had its last answer, so whatever else it sends is ignored. */
  refused = false;
  #judgedBy: TrustedProxies | undefined;
  #trusted = false;

  constructor(socket: Socket, secure: boolean) {
    this.socket = socket;
    this.address = plainAddress(socket.remoteAddress ?? '');
    this.secure = secure;
  }

  isTrusted(proxies: TrustedProxies): boolean {
    if (proxies !== this.#judgedBy) {
      this.#judgedBy = proxies;
      this.#trusted = proxies.has(this.address);
    }
    return this.#trusted;
  }
}
