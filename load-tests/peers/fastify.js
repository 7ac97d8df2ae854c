import { freePort } from '../lib/ports.js';
import { projectFile } from '../lib/processes.js';
import { CERTIFICATE, packageVersion, startServer } from '../lib/server.js';
import { KEY_HEADER } from '../lib/traffic.js';

export const fastify = {
  name: 'fastify',
  pins: false,
  version: () =>
    `${packageVersion('node_modules/fastify')} with @fastify/http-proxy ${packageVersion('node_modules/@fastify/http-proxy')}`,
  async start(backends, { cpus, tls, close, websockets }) {
    const port = await freePort();
    const program = projectFile('load-tests/programs/fastify-proxy.js');
    const upstreams = JSON.stringify(backends.map((backend) => backend.upstream));
    const settings = JSON.stringify({ tls: tls && CERTIFICATE, close, websockets });
    return startServer([process.execPath, program, String(port), KEY_HEADER, upstreams, settings], port, {
      cpus,
      tls,
    });
  },
};
