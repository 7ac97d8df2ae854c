import type { ServerHttp2Session } from 'node:http2';
import type { Socket } from 'node:net';
import { plainAddress, type TrustedProxies } from '../http/addresses.js';
import type { Refusal } from './inbound.js';

/** Whatever serves a request, and must hear what happens to its connection. */
export interface Attendant {
  clientLeft(): void;
  /** The client sent something that is not HTTP. */
  clientErred(refusal: Refusal): void;
  /** Called now and then while its HTTP/2 stream is open. */
  watchUnsent(): void;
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
  /** How long the end of its last HTTP/1 response may stay unread; 0 for ever. */
  idleMs = 0;
  /** Since when it has been idle with `heard` bytes read; undefined before its first request. */
  quietSince: number | undefined;
  heard = -1;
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

export class Http2Client extends Client {
  readonly session: ServerHttp2Session;
  /** Who serves each open stream. */
  readonly streams: Set<Attendant> = new Set();
  /** When it was first seen to have said goodbye and to have no stream left. */
  spentAt: number | undefined;

  constructor(socket: Socket, session: ServerHttp2Session) {
    super(socket, true);
    this.session = session;
  }
}
