import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import type { Server, Socket } from 'node:net';
import { BalancerError } from '../balancer/errors.js';
import { fieldValue } from '../http/fields.js';
import type { ClientConnection, ClientConnections } from './connections.js';
import { Http1Writer, responseOn } from './http1-writer.js';
import { Http2Writer } from './http2-writer.js';
import type { LocalReply } from './local-reply.js';
import { ALLOW, answerAndClose, NO_CONNECT, replyToClientError } from './local-reply.js';
import type { Incoming, ProxiedRequest } from './request.js';
import { tunnelProtocol } from './request-head.js';

const MAX_PIPELINED = 1024;

export interface RequestEvents {
  /** Returns the request, not yet started. */
  onRequest(incoming: Incoming): ProxiedRequest;
  /** A connection was refused before it had a request. */
  onRefused(reply: LocalReply): void;
}

/** Turns what Node's servers have parsed, or failed to parse, into requests, and ties each to its connection. */
export class RequestSource {
  /** Also limits the wait for the body of a request to upgrade. */
  headerTimeout = 0;
  readonly #connections: ClientConnections;
  readonly #events: RequestEvents;

  constructor(connections: ClientConnections, events: RequestEvents) {
    this.#connections = connections;
    this.#events = events;
  }

  /** `claims` may take a connection whose first bytes are not HTTP/1. */
  attach(server: Server, claims?: (error: Error, socket: Socket) => boolean): void {
    server.on('request', (raw, response) => this.#onRequest(raw, response, false));
    server.on('checkContinue', (raw, response) => this.#onRequest(raw, response, true));
    // Node would answer 417 itself, and nothing would count or log it.
    server.on('checkExpectation', (raw, response) => this.#onRequest(raw, response, false));
    server.on('upgrade', (raw, socket, head) => this.#onUpgrade(raw, socket as Socket, head));
    server.on('connect', (_raw, way) => this.#onConnect(way as Socket));
    server.on('clientError', (error, socket) => {
      const connection = this.#connections.ofSocket(socket);
      const isNew = connection && !connection.refused && connection.quietSince === undefined;
      if (!(isNew && claims?.(error, socket))) this.#onClientError(error, socket);
    });
  }

  refuse(connection: ClientConnection, reply: LocalReply): void {
    connection.refused = true;
    answerAndClose(connection.socket, reply);
    this.#events.onRefused(reply);
  }

  #onRequest(raw: Incoming['raw'], response: Incoming['rawResponse'], expectsContinue: boolean): void {
    if (raw.httpVersionMajor === 2 && 'stream' in response)
      this.#onHttp2(raw as Http2ServerRequest, response, expectsContinue);
    else this.#onHttp1(raw as IncomingMessage, response as ServerResponse, expectsContinue);
  }

  #onHttp1(raw: IncomingMessage, rawResponse: ServerResponse, expectsContinue: boolean): void {
    const connection = this.#connections.ofSocket(raw.socket);
    connection?.lines?.onHead(raw);
    if (!connection || connection.refused) return;
    const writer = new Http1Writer(rawResponse, this.#connections.keepAliveHint);
    const incoming = { raw, rawResponse, writer, connection, expectsContinue, upgrade: undefined };
    if (rawResponse.socket) {
      this.#serve(incoming);
    } else if (++connection.queued > MAX_PIPELINED) {
      connection.socket.destroy();
    } else {
      // A pipelined request waits for the one before it, as it may depend on it (RFC 9112, 9.3.2).
      rawResponse.once('socket', () => {
        process.nextTick(() => {
          connection.queued--;
          if (!connection.socket.destroyed) this.#serve(incoming);
        });
      });
    }
  }

  #onHttp2(raw: Http2ServerRequest, rawResponse: Http2ServerResponse, expectsContinue: boolean): void {
    const { stream } = rawResponse;
    const connection = this.#connections.ofSession(stream.session);
    if (!connection) return;
    const writer = new Http2Writer(rawResponse);
    const request = this.#events.onRequest({
      raw,
      rawResponse,
      writer,
      connection,
      expectsContinue,
      upgrade: undefined,
    });
    // Node resets a stream that nobody has read as soon as its response is queued, which can lose that response's end.
    if (request.head.bodyLength === 0) raw.resume();
    const seat = connection.streams.add(request);
    // Ahead of Node's own listener, which would end a broken upload as if it were whole.
    stream.prependOnceListener('close', () => {
      connection.streams.remove(request, seat);
      request.onClientGone();
    });
    stream.prependOnceListener('aborted', () => request.onClientGone());
    request.start();
  }

  #onUpgrade(raw: IncomingMessage, socket: Socket, head: Buffer): void {
    socket.on('error', () => socket.destroy());
    const connection = this.#connections.ofSocket(socket);
    if (!connection || connection.refused) return;
    connection.lines?.onHead(raw);
    let rawResponse: ServerResponse;
    try {
      rawResponse = responseOn(raw, socket);
    } catch {
      // It was pipelined behind a response that still holds the socket.
      socket.destroy();
      return;
    }
    if (head.length > 0) socket.unshift(head);
    const writer = new Http1Writer(rawResponse, '');
    const incoming = {
      raw,
      rawResponse,
      writer,
      connection,
      expectsContinue: false,
      upgrade: tunnelProtocol(raw),
    };
    const length = Number(fieldValue(raw.rawHeaders, 'content-length'));
    if (length > 0) this.#readBody(connection, length, (body) => this.#serve({ ...incoming, body }));
    else this.#serve(incoming);
  }

  /** Node leaves the body of a request to upgrade on the socket, ahead of the tunnel's first bytes. */
  #readBody(connection: ClientConnection, length: number, then: (body: Buffer) => void): void {
    const { socket } = connection;
    const stop = (): void => {
      clearTimeout(timer);
      socket.off('readable', read).off('close', stop);
    };
    const read = (): void => {
      const body: Buffer | null = socket.read(length);
      // Less than that comes only at the connection's end.
      if (body?.length !== length) return;
      stop();
      then(body);
    };
    const timer = setTimeout(
      () => {
        stop();
        this.refuse(connection, new BalancerError('RINGWAY_BODY_TIMEOUT'));
      },
      this.headerTimeout || 2 ** 31 - 1,
    );
    socket.on('readable', read).on('close', stop);
  }

  /** The HTTP/1 server gives the socket, and the HTTP/2 server a response. */
  #onConnect(way: Socket | Http2ServerResponse): void {
    if ('stream' in way) new Http2Writer(way).refuse(405, [...ALLOW], `${NO_CONNECT.message}\n`);
    else answerAndClose(way, NO_CONNECT);
    this.#events.onRefused(NO_CONNECT);
  }

  #onClientError(error: Error, socket: Socket): void {
    const connection = this.#connections.ofSocket(socket);
    if (connection?.refused && !socket.errored) return;
    const reply = replyToClientError(error);
    if (!connection || !reply || !socket.writable) socket.destroy();
    else if (connection.serving) connection.serving.onClientError(reply);
    else this.refuse(connection, reply);
  }

  #serve(incoming: Incoming): void {
    const request = this.#events.onRequest(incoming);
    const { connection } = incoming;
    connection.serving = request;
    connection.quietSince ??= 0;
    // A timeout may be left over from a response that was read slowly.
    if (connection.socket.timeout) connection.socket.setTimeout(0);
    if (connection.socket.readableEnded) request.onHalfClose();
    request.start();
  }
}
