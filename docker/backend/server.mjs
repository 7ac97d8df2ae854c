// A demo application with sessions in memory: a visitor's count keeps rising only while they stick to one copy.
import { randomUUID } from 'node:crypto';
import { createServer } from 'node:http';
import { hostname } from 'node:os';

const MAX_SESSIONS = 10_000;
const visits = new Map();

const server = createServer((request, response) => {
  response.setHeader('content-type', 'text/plain; charset=utf-8');
  if (request.url === '/healthz') return response.end('ok\n');

  let session = /(?:^|; *)session=([^;]*)/.exec(request.headers.cookie ?? '')?.[1];
  if (!visits.has(session)) {
    session = randomUUID();
    response.setHeader('set-cookie', `session=${session}; Path=/; HttpOnly`);
  }
  const count = (visits.get(session) ?? 0) + 1;
  visits.set(session, count);
  if (visits.size > MAX_SESSIONS) visits.delete(visits.keys().next().value);
  response.end(`${hostname()}: visit ${count}\n`);
});

server.listen({ host: process.env.HOST, port: Number(process.env.PORT ?? 3000) });
process.on('SIGTERM', () => server.close());
