import { readFileSync } from 'node:fs';
import { freePort } from '../lib/ports.js';
import { findProgram, tempDir } from '../lib/processes.js';
import { CERTIFICATE, configFile, programVersion, startServer } from '../lib/server.js';
import { KEY_HEADER } from '../lib/traffic.js';

export const haproxy = {
  name: 'haproxy',
  pins: true,
  reloads: true,
  version: () => programVersion('haproxy', '-v'),
  async start(backends, { cpus, sticky, tls, rooms }) {
    const port = await freePort();
    const directory = tempDir();
    const pair = () => [CERTIFICATE.cert, CERTIFICATE.key].map((file) => readFileSync(file, 'utf8')).join('');
    const ssl = tls ? `ssl crt ${configFile('pair.pem', pair(), directory)}` : '';
    const configOf = (members) => `
      global
        nbthread 1
        maxconn 4096
      defaults
        mode http
        timeout connect 2s
        timeout client 75s
        timeout server 75s
      listen pool
        bind 127.0.0.1:${port} ${ssl}
        balance hdr(${KEY_HEADER})
        hash-type consistent
        ${rooms ? '' : 'hash-balance-factor 125'}
        http-reuse always
        option forwardfor
        option httpchk GET /healthz
        retries 2
        retry-on conn-failure empty-response
        option redispatch 1
        ${sticky ? 'cookie route insert indirect nocache' : ''}
        default-server check inter 2s rise 2 fall 2
        ${members.map(({ id, address, drain }) => `server ${id} ${address} cookie ${id} weight ${drain ? 0 : 1}`).join('\n')}\n`;
    const write = (members) => configFile('haproxy.cfg', configOf(members), directory);
    // Only a master process can reload.
    const argv = [findProgram('haproxy'), ...(rooms ? ['-W'] : []), '-db', '-f', write(backends)];
    const server = await startServer(argv, port, { cpus, tls });
    const change = (members) => {
      write(members);
      server.child.process.kill('SIGUSR2');
    };
    return { ...server, change };
  },
};
