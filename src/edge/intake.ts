import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import type { Socket } from 'node:net';
import { answerAndClose, refusalFor } from './bare-answer.js';
import type { Client } from './client.js';
import type { Clients } from './clients.js';
import { Http1Reply } from './http1-reply.js';
import { Http2Reply } from './http2-reply.js';
import { NO_CONNECT, type Refusal } from './inbound.js';
import type { Arrival, Relay } from './relay.js';
import { responseOn, tunnelProtocol } from './upgrade.js';

const MAX_PIPELINED = 1024;

export interface IntakeEvents {
  /** Returns the relay, not yet started. */
  onRequest(arrival: Arrival): Relay;
  /** A connection was refused before it had a request. */
  onRefused(refusal: Refusal): void;
}

export type Request = (IncomingMessage | Http2ServerRequest) & {
  originalUrl?: string;
  expectsContinue?: boolean;
};

/** TaskQueue what Node's servers have parsed, or failed to parse, into arrivals and refusals. */
export class Intake {
  readonly #clients: Clients;
  readonly #events: IntakeEvents;

  constructor(clients: Clients, events: IntakeEvents) {
    this.#clients = clients;
    this.#events = events;
  }

  onRequest(request: Request, response: ServerResponse | Http2ServerResponse): void {
    const target = request.originalUrl as string;
    const expectsContinue = request.expectsContinue === true;
    if (request.httpVersionMajor === 2 && 'stream' in response) {
      const client = this.#clients.ofSession(response.stream.session);
      if (!client) return;
      const relay = this.#events.onRequest({
        request,
        target,
        reply: new Http2Reply(response),
        client,
        expectsContinue,
        upgrade: undefined,
      });
      client.streams.add(relay);
      // Ahead of Node's own listener, which would end a broken upload as if it were whole.
      response.stream.prependOnceListener('close', () => {
        client.streams.delete(relay);
        relay.clientLeft();
      });
      response.stream.prependOnceListener('aborted', () => relay.clientLeft());
      relay.start();
      return;
    }
    const http1 = response as ServerResponse;
    const client = this.#clients.ofSocket(request.socket);
    if (!client || client.refused) return;
    const arrival = {
      request,
      target,
      reply: new Http1Reply(http1, this.#clients.keepAliveHint),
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

  onUpgrade(request: IncomingMessage, socket: Socket, head: Buffer): void {
    socket.on('error', () => socket.destroy());
    const client = this.#clients.ofSocket(socket);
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
    const reply = new Http1Reply(response, '');
    this.#serve({
      request,
      target: request.url as string,
      reply,
      client,
      expectsContinue: false,
      upgrade: tunnelProtocol(request),
    });
  }

  onConnect(way: Socket | Http2ServerResponse): void {
    if ('stream' in way) new Http2Reply(way).refuse(405, [], `${NO_CONNECT.message}\n`);
    else answerAndClose(way, NO_CONNECT);
    this.#events.onRefused(NO_CONNECT);
  }

  #serve(arrival: Arrival): void {
    const relay = this.#events.onRequest(arrival);
    const { client } = arrival;
    client.serving = relay;
    client.quietSince ??= 0;
    // Left from a response that was read slowly.
    if (client.socket.timeout) client.socket.setTimeout(0);
    relay.start();
  }

  onClientError(error: Error, socket: Socket): void {
    const client = this.#clients.ofSocket(socket);
    if (client?.refused && !socket.errored) return;
    const refusal = refusalFor(error);
    if (!client || !refusal || !socket.writable) socket.destroy();
    else if (client.serving) client.serving.clientErred(refusal);
    else this.refuse(client, refusal);
  }

  refuse(client: Client, refusal: Refusal): void {
    client.refused = true;
    answerAndClose(client.socket, refusal);
    this.#events.onRefused(refusal);
  }
}
