import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import {
  createServer as createHttp2Server,
  createSecureServer,
  type Http2SecureServer,
  type ServerHttp2Session,
  type ServerOptions,
} from 'node:http2';
import { type AddressInfo, Server as NetServer, type Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import type { Config } from '../config/schema.js';
import { checkHttp2 } from '../internals/http2.js';
import { withUpgradeFilter } from '../internals/node.js';
import { checkRequestParser, HALF_OPEN } from '../internals/request-parser.js';
import { type ClientConnection, ClientConnections } from './connections.js';
import { isPreface, switchToHttp2 } from './first-bytes.js';
import { TOO_MANY_CONNECTIONS } from './local-reply.js';
import { tunnelProtocol } from './request-head.js';
import { RequestLines } from './request-line.js';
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
    checkRequestParser();
    this.#config = config;
    this.#events = events;
    this.#requests = new RequestSource(this.connections, events);
    this.#server = config.tls ? this.#secureServer(config) : this.#plainServer(config);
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
    await checkHttp2();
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

  #plainServer(config: Config): Server {
    const server = createServer({
      IncomingMessage: EdgeRequest,
      keepAlive: true,
      keepAliveInitialDelay: 60_000,
    });
    const http2 = createHttp2Server(http2Options(config));
    this.#requests.attach(http2);
    this.#requests.attach(server, (error, socket) => {
      if (!isPreface(error)) return false;
      http2.once('session', (session) => this.#addHttp2(socket, session));
      switchToHttp2(socket, error, http2);
      return true;
    });
    return server.on('connection', (socket) => {
      const admitted = this.#admit(socket);
      const client = this.#addHttp1(socket, false);
      if (!admitted) this.#requests.refuse(client, TOO_MANY_CONNECTIONS);
    });
  }

  #secureServer(config: Config): Http2SecureServer {
    const options = {
      ...config.tls,
      ...http2Options(config),
      allowHTTP1: true,
      Http1IncomingMessage: EdgeRequest,
      noDelay: true,
      keepAlive: true,
      keepAliveInitialDelay: 60_000,
      // Node fixes this when the server is made, so `#limitHandshakes` does the work.
      handshakeTimeout: 2 ** 31 - 1,
    };
    const server = createSecureServer(options);
    this.#requests.attach(server);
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
    });
    server.on('secureConnection', (socket: TLSSocket) => {
      if (socket.alpnProtocol === 'h2') return;
      socket.allowHalfOpen = true;
      this.#addHttp1(socket, true);
    });
    server.on('tlsClientError', (_error, socket: TLSSocket) => socket.destroy());
    server.on('session', (session) => this.#addHttp2(newest, session));
    return server;
  }

  #addHttp1(socket: Socket, secure: boolean): ClientConnection {
    const client = this.connections.addHttp1(socket, secure);
    client.lines = new RequestLines(socket, this.#config.limits.headerSize);
    return client;
  }

  #addHttp2(socket: Socket, session: ServerHttp2Session): void {
    this.connections.addHttp2(socket, session);
    // Quiet streams go on to their end; the client opens a new connection for new ones.
    session.setTimeout(this.#config.limits.keepAlive, () => session.close());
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
    this.#requests.headerTimeout = limits.headerTimeout;
    Object.assign(this.#server, {
      ...HALF_OPEN,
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

function http2Options({ limits }: Config): ServerOptions {
  return {
    maxHeaderListPairs: 2000,
    maxSessionMemory: 64,
    // Twice the limit, so that a head just over it gets a 431 and not a bare reset.
    settings: { maxConcurrentStreams: MAX_STREAMS, maxHeaderListSize: 2 * limits.headerSize },
    maxSendHeaderBlockLength: 1024 * 1024,
  };
}
