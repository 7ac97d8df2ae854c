import { once } from 'node:events';
import { createServer, type IncomingMessage, METHODS, type Server, type ServerResponse } from 'node:http';
import {
  createSecureServer,
  type Http2SecureServer,
  type Http2ServerRequest,
  type Http2ServerResponse,
} from 'node:http2';
import { type AddressInfo, Server as NetServer, type Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import Fastify from 'fastify';
import type { Config } from '../config/schema.js';
import { answerAndClose, refusalFor, TOO_MANY_CONNECTIONS } from './bare-answer.js';
import type { Client } from './client.js';
import { Clients } from './clients.js';
import { Http1Reply } from './http1-reply.js';
import { Http2Reply } from './http2-reply.js';
import { NO_CONNECT, type Refusal } from './inbound.js';
import type { Arrival, Relay } from './relay.js';
import { EdgeRequest, responseOn, tunnelProtocol } from './upgrade.js';

const MAX_PIPELINED = 1024;
const MAX_STREAMS = 256;
const BACKLOG = 4096;

export interface ListenerEvents {
  /** Returns the relay, not yet started. */
  onRequest(arrival: Arrival): Relay;
  /** A connection was refused before it had a request. */
  onRefused(refusal: Refusal): void;
  onError(error: Error): void;
}

type Request = (IncomingMessage | Http2ServerRequest) & { originalUrl?: string; expectsContinue?: boolean };

/** The traffic port: a Fastify server that turns connections into arrivals. */
export class Listener {
  readonly clients: Clients = new Clients();
  readonly #events: ListenerEvents;
  readonly #server: Server | Http2SecureServer;
  #config: Config;

  constructor(config: Config, events: ListenerEvents) {
    this.#config = config;
    this.#events = events;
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
      clientErrorHandler: (error, socket) => this.#onClientError(error, socket),
      exposeHeadRoutes: false,
      requestIdHeader: false,
      genReqId: () => '',
    });
    for (const method of METHODS) if (!app.supportedMethods.includes(method)) app.addHttpMethod(method);
    // The first hook takes the request over, so Fastify never reads a body or writes a response.
    app.addHook('onRequest', (request, reply, _done) => {
      reply.hijack();
      this.#onRequest(request.raw, reply.raw);
    });
    app.all('/', () => {});
    await app.ready();
    server.on('checkContinue', (request: Request, response) => {
      request.expectsContinue = true;
      server.emit('request', request, response);
    });
    server.on('upgrade', (request, socket, head) => this.#onUpgrade(request, socket as Socket, head));
    server.on('connect', (_request, way: Socket | Http2ServerResponse) => {
      if ('stream' in way) new Http2Reply(way).refuse(405, [], `${NO_CONNECT.message}\n`);
      else answerAndClose(way, NO_CONNECT);
      this.#events.onRefused(NO_CONNECT);
    });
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
      if (!admitted) this.#refuse(client, TOO_MANY_CONNECTIONS);
    });
  }

  #secureServer({ tls, limits }: Config): Http2SecureServer {
    const options = {
      ...tls,
      allowHTTP1: true,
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
    // Node 20 and Node 24 take this class by different options, and both keep it under one symbol.
    const major = Number.parseInt(process.versions.node, 10);
    const http1 = major < 24 ? { Http1IncomingMessage: EdgeRequest } : {};
    const server = createSecureServer({
      ...options,
      ...http1,
      ...{ http1Options: { IncomingMessage: EdgeRequest }, IncomingMessage: EdgeRequest },
    });
    server.on('connection', (socket: Socket) => {
      if (this.#admit(socket)) return;
      this.#events.onRefused(TOO_MANY_CONNECTIONS);
      socket.destroy();
    });
    server.prependListener('secureConnection', (socket: TLSSocket) => {
      if (socket.alpnProtocol !== 'h2') this.clients.addHttp1(socket, true);
    });
    server.on('tlsClientError', (_error, socket: TLSSocket) => socket.destroy());
    server.on('session', (session) => {
      this.clients.addHttp2(session);
      // Quiet streams go on to their end; the client opens a new connection for new ones.
      session.setTimeout(this.#config.limits.keepAlive, () => session.close());
    });
    return server;
  }

  /** As properties, which a reload can change and which the HTTP/2 server's HTTP/1 side also reads. */
  #applyLimits(): void {
    const { limits } = this.#config;
    Object.assign(this.#server, {
      maxHeaderSize: limits.headerSize,
      // Node would silently drop the fields past a count.
      maxHeadersCount: 0,
      headersTimeout: limits.headerTimeout,
      connectionsCheckingInterval: Math.min(1000, Math.ceil(limits.headerTimeout / 4) || 1000),
      // It would cut slow uploads; `bodyTimeout` cuts only silent ones.
      requestTimeout: 0,
      keepAliveTimeout: limits.keepAlive,
      requireHostHeader: false,
    });
  }

  #admit(socket: Socket): boolean {
    const { connections } = this.#config.limits;
    const admitted = connections === 0 || this.clients.count < connections;
    if (admitted) this.clients.addSocket(socket);
    return admitted;
  }

  #onRequest(request: Request, response: ServerResponse | Http2ServerResponse): void {
    const target = request.originalUrl as string;
    const expectsContinue = request.expectsContinue === true;
    if (request.httpVersionMajor === 2 && 'stream' in response) {
      const client = this.clients.ofSession(response.stream.session);
      if (!client) return;
      const relay = this.#events.onRequest({
        request,
        target,
        reply: new Http2Reply(response),
        client,
        expectsContinue,
        upgrade: undefined,
      });
      // Ahead of Node's own listener, which would end a broken upload as if it were whole.
      response.stream.prependOnceListener('close', () => relay.clientLeft());
      response.stream.prependOnceListener('aborted', () => relay.clientLeft());
      relay.start();
      return;
    }
    const http1 = response as ServerResponse;
    const client = this.clients.ofSocket(request.socket);
    if (!client || client.refused) return;
    const arrival = {
      request,
      target,
      reply: new Http1Reply(http1),
      client,
      expectsContinue,
      upgrade: undefined,
    };
    if (http1.socket) {
      this.#serve(arrival);
    } else if (++client.queued > MAX_PIPELINED) {
      client.socket.destroy();
    } else {
      // A pipelined request waits for the one before it, as it may depend on it (RFC 9112, 9.3.2).
      http1.once('socket', () => {
        process.nextTick(() => {
          client.queued--;
          if (!client.socket.destroyed) this.#serve(arrival);
        });
      });
    }
  }

  #onUpgrade(request: IncomingMessage, socket: Socket, head: Buffer): void {
    socket.on('error', () => socket.destroy());
    const client = this.clients.ofSocket(socket);
    if (!client || client.refused) return;
    let response: ServerResponse;
    try {
      response = responseOn(request, socket);
    } catch {
      // It was pipelined behind a response that still holds the socket.
      socket.destroy();
      return;
    }
    if (head.length > 0) socket.unshift(head);
    const reply = new Http1Reply(response);
    this.#serve({
      request,
      target: request.url as string,
      reply,
      client,
      expectsContinue: false,
      upgrade: tunnelProtocol(request),
    });
  }

  #serve(arrival: Arrival): void {
    const relay = this.#events.onRequest(arrival);
    arrival.client.serving = relay;
    relay.start();
  }

  #onClientError(error: Error, socket: Socket): void {
    const client = this.clients.ofSocket(socket);
    if (client?.refused && !socket.errored) return;
    const refusal = refusalFor(error);
    if (!client || !refusal || !socket.writable) socket.destroy();
    else if (client.serving) client.serving.clientErred(refusal);
    else this.#refuse(client, refusal);
  }

  #refuse(client: Client, refusal: Refusal): void {
    client.refused = true;
    answerAndClose(client.socket, refusal);
    this.#events.onRefused(refusal);
  }
}
