import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';

export const CRASH_SECONDS = 10;

export interface DemoBackend {
  readonly id: string;
  readonly url: string;
  close(): void;
}

/** A backend that counts each user's visits in memory, as an application that needs stickiness would. */
export async function startDemoBackend(id: string): Promise<DemoBackend> {
  const visits = new Map<string, number>();
  let comeback: NodeJS.Timeout | undefined;

  const close = (): void => {
    clearTimeout(comeback);
    server.close().closeAllConnections();
  };
  const crash = (): void => {
    close();
    visits.clear();
    comeback = setTimeout(() => server.listen(port, '127.0.0.1'), CRASH_SECONDS * 1000);
  };

  const server = createServer((request, response) => {
    response.setHeader('content-type', 'text/plain; charset=utf-8');
    response.setHeader('x-content-type-options', 'nosniff');
    if (request.url === '/healthz') return void response.end('ok\n');
    if (request.url === '/crash' && request.method === 'POST') {
      return void response.end(`${id} goes down for ${CRASH_SECONDS} seconds\n`, crash);
    }
    const user = String(request.headers['x-user-id'] ?? 'stranger').slice(0, 64);
    // People point load generators at demos.
    if (visits.size >= 10_000) visits.clear();
    const count = (visits.get(user) ?? 0) + 1;
    visits.set(user, count);
    response.end(`${id} serves ${user}, visit ${count}\n`, 'latin1');
  });

  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  // Something took its port while it was down: it stays down for another round.
  server.on('error', crash);
  return { id, url: `http://127.0.0.1:${port}`, close };
}
