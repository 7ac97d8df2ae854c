import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { type ClientOptions, type ServerOptions, WebSocket, WebSocketServer } from 'ws';
import { startBackend, type TestBackend } from './backend.js';
import { afterTest } from './cleanup.js';

export interface SocketBackend extends TestBackend {
  sockets: WebSocketServer;
  handshakes: IncomingMessage[];
}

/** A test backend that also takes WebSockets. It echoes binary messages, and text behind its id. */
export async function startSocketBackend(id: string, options: ServerOptions = {}): Promise<SocketBackend> {
  const backend = await startBackend(id);
  const handshakes: IncomingMessage[] = [];
  const sockets = new WebSocketServer({ server: backend.server, ...options });
  sockets.on('connection', (socket, request) => {
    handshakes.push(request);
    socket.on('error', () => {});
    socket.on('message', (data, binary) => socket.send(binary ? data : `${id}:${data}`));
  });
  return { ...backend, sockets, handshakes };
}

export async function openSocket(
  url: string,
  options: ClientOptions = {},
  protocols: string[] = [],
): Promise<{ socket: WebSocket; handshake: IncomingMessage }> {
  const socket = new WebSocket(url.replace(/^http/, 'ws'), protocols, options);
  socket.on('error', () => {});
  afterTest(() => socket.terminate());
  const [[handshake]] = await Promise.all([once(socket, 'upgrade'), once(socket, 'open')]);
  return { socket, handshake };
}

export async function ask(socket: WebSocket, text: string): Promise<string> {
  socket.send(text);
  return String((await once(socket, 'message'))[0]);
}
