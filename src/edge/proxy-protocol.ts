// Takes the PROXY header off a connection, before TLS or HTTP see any of it.

import type { Socket } from 'node:net';
import { type ProxyHeader, parseProxyHeader } from '../http/proxy-header.js';

export interface HeaderEvents {
  /** `rest` is what was read beyond the header. The socket is flowing, and has nothing else buffered. */
  onHeader(header: ProxyHeader, rest: Buffer): void;
  /** The socket has been closed. A peer that leaves before its header ends, as a TCP check does, is no failure. */
  onFailure(why: string): void;
}

export function readProxyHeader(socket: Socket, timeoutMs: number, events: HeaderEvents): void {
  const chunks: Buffer[] = [];
  let size = 0;
  let needed = 1;
  const close = (): void => void socket.destroy();
  const stop = (): void => {
    clearTimeout(timer);
    socket.off('data', read).off('end', close).off('close', stop);
  };
  const fail = (why: string): void => {
    close();
    events.onFailure(why);
  };
  const read = (chunk: Buffer): void => {
    chunks.push(chunk);
    size += chunk.length;
    if (size < needed) return;
    const bytes = Buffer.concat(chunks);
    const parsed = parseProxyHeader(bytes);
    if (typeof parsed === 'number') needed = parsed;
    else if (parsed === 'invalid') fail('the connection does not start with a valid PROXY header');
    else {
      stop();
      // After this event the stream asks for more, which would undo a pause by the HTTP server. A microtask
      // runs after that, and before the next read.
      queueMicrotask(() => events.onHeader(parsed, bytes.subarray(parsed.length)));
    }
  };
  const timer = setTimeout(fail, timeoutMs, 'the PROXY header took too long').unref();
  socket.on('data', read).on('end', close).on('close', stop).on('error', close);
}

const unnamed = new WeakSet<Socket>();

/** Makes the client that the header names the socket's peer, for Ringway and for plugins alike. */
export function adoptSource(socket: Socket, { source }: ProxyHeader): void {
  if (source === undefined) unnamed.add(socket);
  else Object.defineProperty(socket, 'remoteAddress', { value: source });
}

/** Its header named no client, so it has the balancer's address without being known to be the balancer. */
export function hasUnnamedClient(socket: Socket): boolean {
  return unnamed.has(socket);
}
