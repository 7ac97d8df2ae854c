import { freePort } from '../lib/ports.js';
import { findProgram } from '../lib/processes.js';
import { configFile, programVersion, startServer } from '../lib/server.js';
import { KEY_HEADER } from '../lib/traffic.js';

export const haproxy = {
  name: 'haproxy',
  pins: true,
  version: () => programVersion('haproxy', '-v'),
  async start(backends, { cpus, sticky }) {
    const port = await freePort();
    const config = `
      global
        nbthread 1
        maxconn 4096
      defaults
        mode http
        timeout connect 2s
        timeout client 75s
        timeout server 75s
      listen pool
        bind 127.0.0.1:${port}
        balance hdr(${KEY_HEADER})
        hash-type consistent
        hash-balance-factor 125
        http-reuse always
        option forwardfor
        option httpchk GET /healthz
        retries 2
        retry-on conn-failure empty-response
        option redispatch 1
        ${sticky ? 'cookie route insert indirect nocache' : ''}
        default-server check inter 2s rise 2 fall 2
        ${backends.map(({ id, address }) => `server ${id} ${address} cookie ${id}`).join('\n')}\n`;
    const file = configFile('haproxy.cfg', config);
    return startServer([findProgram('haproxy'), '-db', '-f', file], port, { cpus });
  },
};
