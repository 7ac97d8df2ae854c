import { requirePrograms } from './machine.js';
import { startNginx } from './nginx.js';
import { times } from './numbers.js';
import { freePort } from './ports.js';

/**
 * One nginx that stands for `count` backends, each on a loopback address of its own. Those for which
 * `isDown(index)` holds answer 503 to everything, so probes fail and a misplaced request shows as an error.
 */
export async function startOrigin(count, isDown = () => false) {
  requirePrograms('nginx');
  const port = await freePort();
  const backends = times(count, (index) => {
    const host = `127.1.${Math.floor(index / 250)}.${(index % 250) + 1}`;
    const address = `${host}:${port}`;
    const id = `b${index}`;
    return { id, host, port, address, upstream: { id, url: `http://${address}` }, down: isDown(index) };
  });
  const listen = (down) =>
    backends
      .filter((backend) => backend.down === down)
      .map(({ address }) => `listen ${address} backlog=4096;`)
      .join('\n');
  const http = `
    # Announced in a header, so that no proxy drops its connections between rounds.
    keepalive_timeout 120s 120s;
    sendfile on;
    open_file_cache max=16;
    server {
      listen 127.0.0.1:${port};
      ${listen(false)}
      location = /healthz { return 200; }
      location = /small { return 200 "${'x'.repeat(1024)}"; }
      location = /large { }
    }
    ${listen(true) && `server { ${listen(true)} return 503; }`}`;
  await startNginx(port, http, { files: { large: Buffer.alloc(2 ** 20, 'x') } });
  return backends;
}
