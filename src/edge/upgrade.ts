import { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { fieldValue } from '../http/fields.js';

/**
 * The protocol that a request may be tunnelled for. Any other offer to upgrade is ignored, as
 * RFC 9110 (7.8) allows: HTTP/2 or TLS inside a tunnel would carry requests past routes and header rules.
 */
export function tunnelProtocol(request: IncomingMessage): string | undefined {
  const { rawHeaders } = request;
  const protocol = fieldValue(rawHeaders, 'upgrade');
  const hasBody =
    fieldValue(rawHeaders, 'transfer-encoding') || Number(fieldValue(rawHeaders, 'content-length')) > 0;
  if (!protocol || hasBody || request.httpVersion !== '1.1') return undefined;
  return /(^|,)\s*(h2c?|http|tls)\s*($|[,/])/i.test(protocol) ? undefined : protocol;
}

const OFFERED = Symbol('offered');

/** Node takes every upgrade offer out of HTTP, body and all. Node 20 has no option for that, but asks this. */
export class EdgeRequest extends IncomingMessage {
  declare [OFFERED]: boolean;

  get upgrade(): boolean {
    return this[OFFERED] && (this.method === 'CONNECT' || tunnelProtocol(this) !== undefined);
  }

  set upgrade(offered: boolean | null) {
    this[OFFERED] = offered === true;
  }
}

/** Node hands an upgrade over as a bare socket. A backend that declines still needs an ordinary response. */
export function responseOn(request: IncomingMessage, socket: Socket): ServerResponse {
  const response = new ServerResponse(request);
  response.shouldKeepAlive = false;
  response.assignSocket(socket);
  response.on('finish', () => socket.destroySoon());
  const onDrain = (): void => void response.emit('drain');
  // A client that hangs up during the handshake has left. In a tunnel it has only said all.
  const onEnd = (): void => void (response.socket && socket.destroy());
  socket.on('drain', onDrain).on('end', onEnd);
  socket.on('timeout', () => socket.destroy());
  return response;
}
