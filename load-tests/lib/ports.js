import { randomInt } from 'node:crypto';
import { createServer } from 'node:net';

const given = new Set();

/** Below Linux's ephemeral range, so that no outgoing connection takes it while its server restarts. */
export async function freePort() {
  for (let attempt = 0; attempt < 100; attempt++) {
    const port = randomInt(20_000, 32_000);
    if (given.has(port)) continue;
    given.add(port);
    const free = await new Promise((resolve) => {
      const server = createServer().once('error', () => resolve(false));
      server.listen(port, '127.0.0.1', () => server.close(() => resolve(true)));
    });
    if (free) return port;
  }
  throw new Error('found no free port from 20000 to 32000');
}
