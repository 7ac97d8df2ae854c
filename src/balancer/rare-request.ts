import { type IncomingMessage, request } from 'node:http';
import type { Socket } from 'node:net';
import { Readable } from 'node:stream';
import { errors } from 'undici';
import { fieldValue, toBuffers } from '../http/fields.js';
import { type ConnectionPool, MAX_RESPONSE_HEADER_BYTES } from './connection-pool.js';
import { readBeforeFailing } from './early-answer.js';
import type { AttemptHandler } from './handler.js';

export interface RareRequest {
  readonly method: string;
  readonly path: string;
  readonly headers: string[];
  readonly body: unknown;
  readonly headersTimeout: number;
  readonly bodyTimeout: number;
}

/**
 * Sends what undici cannot, `OPTIONS *`, a body with trailers and a head ahead of its body, through
 * Node's own client on a connection of its own.
 */
export function sendRare(
  pool: ConnectionPool,
  options: RareRequest,
  trailers: (() => [string, string][]) | undefined,
  handler: AttemptHandler,
): void {
  let settled = false;
  let answered = false;
  const fail = (error: Error): void => {
    if (settled) return;
    settled = true;
    socket.destroy();
    handler.onError(error);
  };
  const socket: Socket = pool.dial((...[error]) => {
    if (error) return fail(error);
    handler.onConnect(fail);
    try {
      if (!settled) send();
    } catch (refusal) {
      fail(new errors.InvalidArgumentError((refusal as Error).message));
    }
  });

  function send(): void {
    const { method, path, body } = options;
    const chunked = body instanceof Readable && fieldValue(options.headers, 'content-length') === undefined;
    const headers = [
      ...options.headers,
      'Connection',
      'close',
      ...(chunked ? ['Transfer-Encoding', 'chunked'] : []),
    ];
    const createConnection = (): Socket => socket;
    const outgoing = request({
      method,
      path,
      headers,
      createConnection,
      maxHeaderSize: MAX_RESPONSE_HEADER_BYTES,
    });
    outgoing.on('error', fail).on('response', receive);
    outgoing.on('upgrade', () => fail(new errors.SocketError('bad upgrade')));
    outgoing.on('information', ({ statusCode, rawHeaders, statusMessage }) => {
      if (statusCode !== 100) handler.onHeaders(statusCode, toBuffers(rawHeaders), () => {}, statusMessage);
    });
    outgoing.on('finish', () => answered || socket.setTimeout(options.headersTimeout));
    socket.on('timeout', () => fail(new errors.HeadersTimeoutError()));
    if (!(body instanceof Readable)) {
      outgoing.end(body ?? undefined);
      return;
    }
    readBeforeFailing(socket);
    // Not flushHeaders(), which would send Latin-1 bytes as UTF-8.
    outgoing.write('', 'latin1');
    body.pipe(outgoing, { end: false });
    // While the backend keeps the upload waiting, the wait is its own.
    body.on('pause', () => answered || socket.setTimeout(options.headersTimeout));
    body.on('resume', () => answered || socket.setTimeout(0));
    body.on('end', () => {
      try {
        outgoing.addTrailers(trailers?.() ?? []);
        outgoing.end();
      } catch (refusal) {
        fail(new errors.InvalidArgumentError((refusal as Error).message));
      }
    });
  }

  function receive(response: IncomingMessage): void {
    const { statusCode = 0, statusMessage = '', rawHeaders } = response;
    const resume = (): void => {
      socket.setTimeout(options.bodyTimeout);
      response.resume();
    };
    socket.setTimeout(options.bodyTimeout);
    answered = true;
    response.on('error', fail);
    handler.onHeaders(statusCode, toBuffers(rawHeaders), resume, statusMessage);
    response.on('data', (chunk: Buffer) => {
      if (settled || handler.onData(chunk)) return;
      socket.setTimeout(0);
      response.pause();
    });
    response.on('end', () => {
      if (settled) return;
      settled = true;
      socket.destroy();
      handler.onComplete(toBuffers(response.rawTrailers));
    });
  }
}
