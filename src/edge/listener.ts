import { once } from 'node:events';
import { createServer, METHODS, type Server } from 'node:http';
import { createSecureServer, type Http2SecureServer } from 'node:http2';
import { type AddressInfo, Server as NetServer, type Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import Fastify from 'fastify';
import type { Config } from '../config/schema.js';
import { TOO_MANY_CONNECTIONS } from './bare-answer.js';
import { Clients } from './clients.js';
import { Intake, type IntakeEvents, type Request } from './intake.js';
import { EdgeRequest } from './upgrade.js';

const MAX_STREAMS = 256;
const BACKLOG = 4096;

export interface ListenerEvents extends IntakeEvents {
  onError(error: Error): void;
}

/** The traffic port: a Fastify server with its TLS and its limits on connections. */
export class Listener {
  readonly clients: Clients = new Clients();
  readonly #events: ListenerEvents;
  readonly #intake: Intake;
  readonly #server: Server | Http2SecureServer;
  #config: Config;

  constructor(config: Config, events: ListenerEvents) {
    this.#config = config;
    this.#events = events;
    this.#intake = new Intake(this.clients, events);
    this.#server = config.tls ? this.#secureServer(config) : this.#plainServer();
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
    const app = Fastify({
      serverFactory: (handler) => server.on('request', handler),
      // Fastify's router refuses targets that a backend may accept, so it sees only this one.
      rewriteUrl: () => '/',
      clientErrorHandler: (error, socket) => this.#intake.onClientError(error, socket),
      exposeHeadRoutes: false,
      requestIdHeader: false,
      genReqId: () => '',
    });
    for (const method of METHODS) if (!app.supportedMethods.includes(method)) app.addHttpMethod(method);
    // The first hook takes the request over, so Fastify never reads a body or writes a response.
    app.addHook('onRequest', (request, reply, _done) => {
      reply.hijack();
      this.#intake.onRequest(request.raw, reply.raw);
    });
    app.all('/', () => {});
    await app.ready();
    server.on('checkContinue', (request: Request, response) => {
      request.expectsContinue = true;
      server.emit('request', request, response);
    });
    // Node would answer 417 itself, and nothing would count or log it.
    server.on('checkExpectation', (request, response) => server.emit('request', request, response));
    server.on('upgrade', (request, socket, head) => this.#intake.onUpgrade(request, socket as Socket, head));
    server.on('connect', (_request, way) => this.#intake.onConnect(way as Socket));
    server.listen({ ...this.#config.listen, backlog: BACKLOG });
    await once(server, 'listening');
    server.on('error', (error) => this.#events.onError(error));
    return server.address() as AddressInfo;
  }

  close(timeoutMs: number): Promise<void> {
    // Only stops accepting. The HTTP server's own close() also cuts connections.
    if (this.#server.listening) NetServer.prototype.close.call(this.#server);
    return this.clients.drain(timeoutMs);
  }

  #plainServer(): Server {
    const server = createServer({
      IncomingMessage: EdgeRequest,
      keepAlive: true,
      keepAliveInitialDelay: 60_000,
    });
    return server.on('connection', (socket) => {
      const admitted = this.#admit(socket);
      const client = this.clients.addHttp1(socket, false);
      if (!admitted) this.#intake.refuse(client, TOO_MANY_CONNECTIONS);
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
      handshakeTimeout: limits.headerTimeout,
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
    // A session hides its socket. Node makes it within the event that brings that socket.
    let newest: TLSSocket;
    server.prependListener('secureConnection', (socket: TLSSocket) => {
      if (socket.alpnProtocol === 'h2') newest = socket;
      else this.clients.addHttp1(socket, true);
    });
    server.on('tlsClientError', (_error, socket: TLSSocket) => socket.destroy());
    server.on('session', (session) => {
      this.clients.addHttp2(newest, session);
      // Quiet streams go on to their end; the client opens a new connection for new ones.
      session.setTimeout(this.#config.limits.keepAlive, () => session.close());
    });
    return server;
  }

  /** As properties, which a reload can change and which the HTTP/2 server's HTTP/1 side also reads. */
  #applyLimits(): void {
    const { limits } = this.#config;
    this.clients.setKeepAlive(limits.keepAlive);
    Object.assign(this.#server, {
      maxHeaderSize: limits.headerSize,
      // Node would silently drop the fields past a count.
      maxHeadersCount: 0,
      headersTimeout: limits.headerTimeout,
      connectionsCheckingInterval: Math.min(1000, Math.ceil(limits.headerTimeout / 4) || 1000),
      // It would cut slow uploads; `bodyTimeout` cuts only silent ones.
      requestTimeout: 0,
      // Node would make a timer for each request; `Clients` closes idle connections with one for all.
      keepAliveTimeout: 0,
      requireHostHeader: false,
    });
  }

  #admit(socket: Socket): boolean {
    const { connections } = this.#config.limits;
    const admitted = connections === 0 || this.clients.count < connections;
    if (admitted) this.clients.addSocket(socket);
    return admitted;
  }
}
