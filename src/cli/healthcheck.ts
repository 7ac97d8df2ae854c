// The image's HEALTHCHECK: exits 0 while the admin listener answers /healthz. It runs often, so it loads little.
import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import { DEFAULT_ADMIN_LISTEN, parseListen, reachable } from '../config/addresses.js';

const listen = process.env.RINGWAY_ADMIN_LISTEN?.trim() || DEFAULT_ADMIN_LISTEN;
try {
  const request = get(`http://${reachable(parseListen(listen))}/healthz`, {
    signal: AbortSignal.timeout(3000),
  });
  const [{ statusCode }] = (await once(request, 'response')) as [IncomingMessage];
  if (statusCode !== 200) throw new Error(`status ${statusCode}`);
  process.exit(0);
} catch (error) {
  console.error(`/healthz at RINGWAY_ADMIN_LISTEN (${listen}): ${(error as Error).message}`);
  process.exit(1);
}
