// The image's HEALTHCHECK: exits 0 while the admin listener answers /healthz.
import { get } from 'node:http';

const listen = process.env.RINGWAY_ADMIN_LISTEN ?? '9901';
const colon = listen.lastIndexOf(':');
const bound = listen.slice(0, Math.max(colon, 0)).replace(/^\[|\]$/g, '');
const host = ['', '0.0.0.0', '::'].includes(bound) ? '127.0.0.1' : bound;
const port = listen.slice(colon + 1);

function fail(why) {
  console.error(`/healthz at RINGWAY_ADMIN_LISTEN (${listen}): ${why}`);
  process.exit(1);
}

get({ host, port, path: '/healthz', signal: AbortSignal.timeout(3000) }, ({ statusCode }) => {
  if (statusCode !== 200) fail(`status ${statusCode}`);
  process.exit(0);
}).on('error', (error) => fail(error.message));
