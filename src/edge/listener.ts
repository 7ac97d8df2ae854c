import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { createSecureServer, type Http2SecureServer } from 'node:http2';
import { type AddressInfo, Server as NetServer, type Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import type { Config } from '../config/schema.js';
import { withUpgradeFilter } from '../internals/node.js';
import { ClientConnections } from './connections.js';
import { TOO_MANY_CONNECTIONS } from './local-reply.js';
import { tunnelProtocol } from './request-head.js';
import type { RequestEvents } from './request-source.js';
import { RequestSource } from './request-source.js';

const MAX_STREAMS = 256;
const BACKLOG = 4096;

const EdgeRequest = withUpgradeFilter(
  (request) => request.method === 'CONNECT' || tunnelProtocol(request) !== undefined,
);

export interface ListenerEvents extends RequestEvents {
  onError(error: Error): void;
}

/** The traffic port: a server with its TLS and its limits on connections. */
export class Listener {
  readonly connections: ClientConnections = new ClientConnections();
  readonly #events: ListenerEvents;
  readonly #requests: RequestSource;
  readonly #server: Server | Http2SecureServer;
  #config: Config;

  constructor(config: Config, events: ListenerEvents) {
    this.#config = config;
    this.#events = events;
    this.#requests = new RequestSource(this.connections, events);
    this.#server = config.tls ? this.#secureServer(config) : this.#plainServer();
    this.#requests.attach(this.#server as Server);
    this.#applyLimits();
  }

  configure(config: Config): void {
    const { tls } = this.#config;
    if (
      config.tls &&
      'setSecureContext' in this.#server &&
      JSON.stringify(tls) !== JSON.stringify(config.tls)
    ) {
      this.#server.setSecureContext(config.tls);
    }
    this.#config = config;
    this.#applyLimits();
  }

  async listen(): Promise<AddressInfo> {
    const server = this.#server as Server;
    server.listen({ ...this.#config.listen, backlog: BACKLOG });
    await once(server, 'listening');
    server.on('error', (error) => this.#events.onError(error));
    return server.address() as AddressInfo;
  }

  close(timeoutMs: number): Promise<void> {
    // Only stops accepting. The HTTP server's own close() also cuts connections.
    if (this.#server.listening) NetServer.prototype.close.call(this.#server);
    return this.connections.drain(timeoutMs);
  }

  #plainServer(): Server {
    const server = createServer({
      IncomingMessage: EdgeRequest,
      keepAlive: true,
      keepAliveInitialDelay: 60_000,
    });
    return server.on('connection', (socket) => {
      const admitted = this.#admit(socket);
      const client = this.connections.addHttp1(socket, false);
      if (!admitted) this.#requests.refuse(client, TOO_MANY_CONNECTIONS);
    });
  }

  #secureServer({ tls, limits }: Config): Http2SecureServer {
    const options = {
      ...tls,
      allowHTTP1: true,
      Http1IncomingMessage: EdgeRequest,
      noDelay: true,
      keepAlive: true,
      keepAliveInitialDelay: 60_000,
      // Node fixes this when the server is made, so `#limitHandshakes` does the work.
      handshakeTimeout: 2 ** 31 - 1,
      maxHeaderListPairs: 2000,
      maxSessionMemory: 64,
      // Twice the limit, so that a head just over it gets a 431 and not a bare reset.
      settings: { maxConcurrentStreams: MAX_STREAMS, maxHeaderListSize: 2 * limits.headerSize },
      maxSendHeaderBlockLength: 1024 * 1024,
    };
    const server = createSecureServer(options);
    server.on('connection', (socket: Socket) => {
      if (this.#admit(socket)) return;
      this.#events.onRefused(TOO_MANY_CONNECTIONS);
      socket.destroy();
    });
    this.#limitHandshakes(server);
    // A session hides its socket. Node makes it within the event that brings that socket.
    let newest: TLSSocket;
    server.prependListener('secureConnection', (socket: TLSSocket) => {
      if (socket.alpnProtocol === 'h2') newest = socket;
      else this.connections.addHttp1(socket, true);
    });
    server.on('tlsClientError', (_error, socket: TLSSocket) => socket.destroy());
    server.on('session', (session) => {
      this.connections.addHttp2(newest, session);
      // Quiet streams go on to their end; the client opens a new connection for new ones.
      session.setTimeout(this.#config.limits.keepAlive, () => session.close());
    });
    return server;
  }

  #limitHandshakes(server: Http2SecureServer): void {
    // The TLS socket is another object than the one that was accepted, with the same peer.
    const peerOf = (socket: Socket): string =>
      `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;
    const timers = new Map<string, NodeJS.Timeout>();
    const stop = (peer: string): void => {
      clearTimeout(timers.get(peer));
      timers.delete(peer);
    };
    server.prependListener('connection', (socket: Socket) => {
      const peer = peerOf(socket);
      const timer = setTimeout(() => socket.destroy(), this.#config.limits.headerTimeout).unref();
      timers.set(peer, timer);
      socket.once('close', () => (timers.get(peer) === timer ? stop(peer) : clearTimeout(timer)));
    });
    server.prependListener('secureConnection', (socket: TLSSocket) => stop(peerOf(socket)));
  }

  /** As properties, which a reload can change and which the HTTP/2 server's HTTP/1 side also reads. */
  #applyLimits(): void {
    const { limits } = this.#config;
    this.connections.setKeepAlive(limits.keepAlive);
    Object.assign(this.#server, {
      maxHeaderSize: limits.headerSize,
      // Node would silently drop the fields past a count.
      maxHeadersCount: 0,
      headersTimeout: limits.headerTimeout,
      connectionsCheckingInterval: Math.min(1000, Math.ceil(limits.headerTimeout / 4) || 1000),
      // It would cut slow uploads; `bodyTimeout` cuts only silent ones.
      requestTimeout: 0,
      // Node would make a timer for each request; `ClientConnections` closes idle connections with one for all.
      keepAliveTimeout: 0,
      requireHostHeader: false,
    });
  }

  #admit(socket: Socket): boolean {
    const limit = this.#config.limits.connections;
    const admitted = limit === 0 || this.connections.count < limit;
    if (admitted) this.connections.addSocket(socket);
    return admitted;
  }
}
