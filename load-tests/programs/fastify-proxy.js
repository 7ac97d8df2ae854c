// Stock @fastify/http-proxy. It has no hashing of its own, so it borrows Ringway's ring.
import { readFileSync } from 'node:fs';
import proxy from '@fastify/http-proxy';
import Fastify from 'fastify';
import { createPlacement } from '../../dist/placement/create.js';

const [port, keyHeader, list, settings] = process.argv.slice(2);
const { tls, close, websockets = false } = JSON.parse(settings);
const upstreams = JSON.parse(list);
const ring = createPlacement(
  upstreams.map(({ id }) => ({ id, weight: 1 })),
  { algorithm: 'ring', virtualNodes: 1024, probes: 4, tags: false, spreadZones: false },
);

await Fastify(tls && { https: { cert: readFileSync(tls.cert), key: readFileSync(tls.key) } })
  .register(proxy, {
    upstream: '',
    websocket: websockets,
    undici: { connections: 1024 },
    replyOptions: {
      // It passes the origin's keep-alive on, even to a client that asked to close.
      ...(close && {
        rewriteHeaders: (headers, request) => ({
          ...headers,
          connection: request.headers.connection ?? 'keep-alive',
        }),
      }),
      getUpstream: (request) => upstreams[ring.owner(request.headers[keyHeader] ?? '')].url,
    },
  })
  .listen({ host: '127.0.0.1', port: Number(port), backlog: 4096 });
