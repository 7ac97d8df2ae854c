// An app that keeps its own routes and hooks, and sends /api to a pool, by tenant.
import Fastify from 'fastify';
import ringway from 'ringway/fastify';
import { startBackends } from './backends.js';

const backends = await startBackends(['a', 'b', 'c']);
const app = Fastify();
app.get('/', async () => 'the app served /');
app.register(ringway, {
  prefix: '/api',
  hash: { key: { path: '^/api/tenants/([^/]+)' } },
  healthCheck: { path: '/healthz' },
  upstreams: backends.map(({ upstream }) => upstream),
});
const address = await app.listen({ host: '127.0.0.1', port: 0 });

for (const path of ['/', '/api/tenants/acme/orders', '/api/tenants/acme/users']) {
  console.log(await (await fetch(address + path)).text());
}

await app.close();
for (const backend of backends) backend.stop();
