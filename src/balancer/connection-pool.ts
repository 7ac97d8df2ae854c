import type { Socket } from 'node:net';
import { type buildConnector, Client } from 'undici';
import { Batch } from '../scheduling/batch.js';
import type { Backend } from './backend.js';
import { authorityOf, type Dialer } from './dialer.js';
import { fixParser } from './parser-fixes.js';

export const MAX_RESPONSE_HEADER_BYTES = 256 * 1024;

const corked = new Batch<Socket>((socket) => socket.uncork());

/** An undici client, which holds one socket at a time and carries one request at a time. */
export class Connection {
  readonly client: Client;
  readonly dialer: Dialer;
  socket: Socket | undefined;
  /** The socket has carried a response, so the backend may since have closed it as idle. */
  used = false;
  idle = false;

  constructor(pool: ConnectionPool) {
    this.dialer = pool.dialer;
    this.client = new Client(pool.backend.url, {
      maxHeaderSize: MAX_RESPONSE_HEADER_BYTES,
      // With the coarse timer that is 4 s at most, safely under the 5 s of many backends.
      keepAliveTimeout: 3500,
      connect: (_options, done) => {
        this.used = false;
        this.socket = pool.dial(done);
      },
    });
    this.client.on('connect', () => fixParser(this.socket as Socket));
    this.client.on('disconnect', () => pool.forget(this));
  }

  /** Holds the request back for a moment, to send it in a row with the others of this turn. */
  batchWrites(): void {
    const socket = this.socket as Socket;
    socket.cork();
    corked.add(socket);
  }
}

/**
 * The undici connections to one backend. undici's own Pool scans all its clients twice for each
 * request, never drops one, and cannot say whether a socket was reused, which a retry must know.
 */
export class ConnectionPool {
  backend: Backend;
  dialer: Dialer;
  authority: string;
  /** A stack: the newest is the least likely to be stale, and the oldest get to time out. */
  #idle: Connection[] = [];
  readonly #sockets = new Set<Socket>();
  #retired = false;

  constructor(backend: Backend, dialer: Dialer) {
    this.backend = backend;
    this.dialer = dialer;
    this.authority = authorityOf(backend);
  }

  reconfigure(backend: Backend, dialer: Dialer): void {
    if (dialer.identity !== this.dialer.identity) this.#closeIdle();
    if (backend.name !== this.backend.name) this.authority = authorityOf(backend);
    this.backend = backend;
    this.dialer = dialer;
  }

  take(fresh: boolean): Connection {
    const connection = (fresh ? undefined : this.#idle.pop()) ?? new Connection(this);
    connection.idle = false;
    return connection;
  }

  /** For a connection whose response ended well. One that failed is just dropped: its socket is gone. */
  giveBack(connection: Connection): void {
    connection.used = true;
    if (
      this.#retired ||
      (connection.dialer !== this.dialer && connection.dialer.identity !== this.dialer.identity)
    ) {
      connection.client.close(ignore);
      return;
    }
    connection.idle = true;
    this.#idle.push(connection);
  }

  forget(connection: Connection): void {
    if (!connection.idle) return;
    connection.idle = false;
    this.#idle.splice(this.#idle.indexOf(connection), 1);
  }

  dial(done: buildConnector.Callback): Socket {
    const socket = this.dialer.dial(this.backend, done);
    this.#sockets.add(socket);
    return socket.once('close', () => this.#sockets.delete(socket));
  }

  /** Requests in flight finish; nothing is kept after them. */
  retire(): void {
    this.#retired = true;
    this.#closeIdle();
  }

  destroy(error: Error): void {
    this.retire();
    for (const socket of this.#sockets) socket.on('error', ignore).destroy(error);
  }

  #closeIdle(): void {
    for (const connection of this.#idle.splice(0)) {
      connection.idle = false;
      connection.client.close(ignore);
    }
  }
}

function ignore(): void {}
