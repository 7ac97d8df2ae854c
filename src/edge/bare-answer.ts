import { STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import { codeOf } from '../balancer/errors.js';
import { LINGER_MS, serializeHead } from './http1-reply.js';
import { HEADERS_TOO_LARGE, type Refusal, refusal } from './inbound.js';
import { PLAIN_TEXT } from './reply.js';

// Answers on a connection that has no request which Node could parse.

export const TOO_MANY_CONNECTIONS: Refusal = refusal(
  503,
  'RINGWAY_CONNECTIONS',
  'Service unavailable: too many connections',
);

/** Undefined when the connection itself failed, and there is nobody to tell. */
export function refusalFor(error: Error): Refusal | undefined {
  const code = codeOf(error);
  if (code === 'HPE_HEADER_OVERFLOW') return HEADERS_TOO_LARGE;
  if (code === 'ERR_HTTP_REQUEST_TIMEOUT')
    return refusal(408, code, 'Request timeout: the headers took too long');
  if (!code.startsWith('HPE_') || code === 'HPE_INVALID_EOF_STATE') return undefined;
  const ambiguous = /CONTENT_LENGTH|TRANSFER_ENCODING|CHUNK/.test(code);
  return refusal(
    400,
    code,
    `Bad request: ${ambiguous ? 'the framing is ambiguous' : 'it is not valid HTTP'}`,
  );
}

export function answerAndClose(socket: Socket, { statusCode, message }: Refusal): void {
  const text = `${message}\n`;
  const fields = [...PLAIN_TEXT, 'Connection', 'close', 'Content-Length', `${text.length}`];
  if (statusCode === 503) fields.push('Retry-After', '1');
  socket.on('error', () => socket.destroy());
  socket.end(serializeHead(statusCode, STATUS_CODES[statusCode] ?? '', fields) + text);
  socket.resume();
  const timer = setTimeout(() => socket.destroy(), LINGER_MS).unref();
  socket.once('close', () => clearTimeout(timer));
}
