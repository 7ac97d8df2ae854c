import type { ServerHttp2Session } from 'node:http2';
import type { Socket } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { Client } from './client.js';

/** At shutdown, a connection counts as idle once it has been silent for this long. */
const SWEEP_MS = 50;
/** How long closed tunnels get to send what they still hold. */
const TUNNEL_GRACE_MS = 500;

/** Every open client connection, so that they can be counted and, at shutdown, drained. */
export class Clients {
  closing = false;
  /** TCP sockets, also those still in a TLS handshake. */
  readonly #sockets = new Set<Socket>();
  readonly #http1 = new Map<object, Client>();
  readonly #http2 = new Map<ServerHttp2Session, Client>();

  get count(): number {
    return this.#sockets.size;
  }

  addSocket(socket: Socket): void {
    this.#sockets.add(socket);
    socket.on('close', () => this.#sockets.delete(socket));
  }

  addHttp1(socket: Socket, secure: boolean): Client {
    const client = new Client(socket, secure);
    this.#http1.set(socket, client);
    // One listener for the connection spares each request its own.
    socket.on('close', () => {
      this.#http1.delete(socket);
      client.serving?.clientLeft();
    });
    return client;
  }

  addHttp2(session: ServerHttp2Session): void {
    this.#http2.set(session, new Client(session.socket, true));
    session.on('close', () => this.#http2.delete(session));
    if (this.closing) session.close();
  }

  ofSocket(socket: Socket): Client | undefined {
    return this.#http1.get(socket);
  }

  ofSession(session: object | undefined): Client | undefined {
    return this.#http2.get(session as ServerHttp2Session);
  }

  /**
   * Lets requests finish until the deadline, then closes tunnels and all else. Node's own
   * closeIdleConnections() would also cut a response that has ended but is not yet sent.
   */
  async drain(timeoutMs: number): Promise<void> {
    this.closing = true;
    const deadline = performance.now() + timeoutMs;
    for (const session of this.#http2.keys()) session.close();
    const heard = new Map<Client, number>();
    while (this.#closeIdle(heard) + this.#http2.size > 0 && performance.now() < deadline)
      await setTimeout(SWEEP_MS);
    for (const client of this.#http1.values()) if (client.tunnelled) client.socket.destroySoon();
    const grace = Math.min(deadline, performance.now() + TUNNEL_GRACE_MS);
    while (this.#http1.size > 0 && performance.now() < grace) await setTimeout(SWEEP_MS / 5);
    for (const session of this.#http2.keys()) session.destroy(new Error('shutting down'));
    for (const socket of this.#sockets) socket.destroy();
  }

  /** Returns how many connections, tunnels aside, are still open. */
  #closeIdle(heard: Map<Client, number>): number {
    let open = 0;
    for (const client of this.#http1.values()) {
      if (client.tunnelled) continue;
      open++;
      const { socket } = client;
      const silent = heard.get(client) === socket.bytesRead;
      heard.set(client, socket.bytesRead);
      if (silent && !client.serving && client.queued === 0) socket.destroySoon();
    }
    return open;
  }
}
