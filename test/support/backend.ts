import { once } from 'node:events';
import { createServer, type IncomingHttpHeaders, type RequestListener, type Server } from 'node:http';
import type { AddressInfo, Socket } from 'node:net';
import { afterTest } from './cleanup.js';

export interface SeenRequest {
  method: string;
  url: string;
  headers: IncomingHttpHeaders;
  rawHeaders: string[];
}

export interface TestBackend {
  id: string;
  url: string;
  port: number;
  server: Server;
  /** Its entry for `upstreams`. */
  upstream: { id: string; url: string };
  requests: SeenRequest[];
  /** Stops listening and breaks every connection, as a crash would. */
  stop(): Promise<void>;
  /** Listens again on the same port. */
  start(): Promise<void>;
}

/** A real HTTP server on loopback, stopped when the test ends. By default it answers with its id. */
export async function startBackend(id: string, handler?: RequestListener): Promise<TestBackend> {
  const requests: SeenRequest[] = [];
  const sockets = new Set<Socket>();
  const server = createServer(
    { maxHeaderSize: 256 * 1024, keepAliveTimeout: 60_000 },
    (request, response) => {
      const { method = '', url = '', headers, rawHeaders } = request;
      requests.push({ method, url, headers, rawHeaders });
      if (handler) handler(request, response);
      else request.resume().on('end', () => response.end(id));
    },
  );
  server.on('connection', (socket) => {
    sockets.add(socket);
    socket.on('close', () => sockets.delete(socket));
  });

  let port = 0;
  const start = async (): Promise<void> => {
    await once(server.listen({ port, host: '127.0.0.1', backlog: 4096 }), 'listening');
    port = (server.address() as AddressInfo).port;
  };
  const stop = async (): Promise<void> => {
    const closed = new Promise((resolve) => server.close(resolve));
    for (const socket of sockets) socket.destroy();
    await closed;
  };
  afterTest(stop);
  await start();
  const url = `http://127.0.0.1:${port}`;
  return { id, url, port, server, upstream: { id, url }, requests, stop, start };
}

/** `count` backends named b0, b1 and so on. */
export function startBackends(count: number, handler?: RequestListener): Promise<TestBackend[]> {
  return Promise.all(Array.from({ length: count }, (_, index) => startBackend(`b${index}`, handler)));
}
