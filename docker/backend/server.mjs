// A demo application with sessions in memory: a user's count keeps rising only while they stick to one copy.
import { createServer } from 'node:http';
import { hostname } from 'node:os';

const MAX_USERS = 10_000;
const visits = new Map();

const server = createServer((request, response) => {
  response.setHeader('content-type', 'text/plain; charset=utf-8');
  if (request.url === '/healthz') return response.end('ok\n');

  const user = request.headers['x-user-id'] ?? 'a guest';
  const count = (visits.get(user) ?? 0) + 1;
  visits.set(user, count);
  if (visits.size > MAX_USERS) visits.delete(visits.keys().next().value);
  response.end(`${hostname()}: visit ${count} of ${user}\n`);
});

server.listen({ host: process.env.HOST, port: Number(process.env.PORT ?? 3000) });
process.on('SIGTERM', () => server.close());
