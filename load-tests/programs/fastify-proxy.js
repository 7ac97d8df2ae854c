// Stock @fastify/http-proxy. It has no hashing of its own, so it borrows Ringway's ring.
import proxy from '@fastify/http-proxy';
import Fastify from 'fastify';
import { createPlacement } from '../../dist/placement/create.js';

const [port, keyHeader, list] = process.argv.slice(2);
const upstreams = JSON.parse(list);
const ring = createPlacement(
  upstreams.map(({ id }) => ({ id, weight: 1 })),
  { algorithm: 'ring', virtualNodes: 1024, probes: 4, tags: false, spreadZones: false },
);

await Fastify()
  .register(proxy, {
    upstream: '',
    undici: { connections: 1024 },
    replyOptions: { getUpstream: (request) => upstreams[ring.owner(request.headers[keyHeader] ?? '')].url },
  })
  .listen({ host: '127.0.0.1', port: Number(port), backlog: 4096 });
