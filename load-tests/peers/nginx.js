import { startNginx } from '../lib/nginx.js';
import { freePort } from '../lib/ports.js';
import { CERTIFICATE, programVersion } from '../lib/server.js';
import { KEY_HEADER } from '../lib/traffic.js';

const STICKY_SINCE = '1.29.6';
const TLS = `ssl_protocols TLSv1.3; ssl_certificate ${CERTIFICATE.cert}; ssl_certificate_key ${CERTIFICATE.key};`;
const UPGRADE = 'proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $http_connection;';

export const nginx = {
  name: 'nginx',
  get pins() {
    return this.version().localeCompare(STICKY_SINCE, 'en', { numeric: true }) >= 0;
  },
  reloads: true,
  version: () => programVersion('nginx', '-v'),
  async start(backends, { cpus, sticky, tls, websockets }) {
    const port = await freePort();
    const httpOf = (members) => `
      upstream pool {
        hash $http_${KEY_HEADER.replaceAll('-', '_')} consistent;
        ${members.map(({ address, drain }) => `server ${address}${drain ? ' down' : ''};`).join('\n')}
        ${sticky ? 'sticky cookie route;' : ''}
        keepalive 2048;
        keepalive_requests 100000000;
      }
      server {
        listen 127.0.0.1:${port} backlog=4096 ${tls ? 'ssl' : ''};
        ${tls ? TLS : ''}
        location / {
          proxy_pass http://pool;
          proxy_http_version 1.1;
          ${websockets ? UPGRADE : 'proxy_set_header Connection "";'}
          proxy_set_header Host $http_host;
          proxy_set_header X-Forwarded-For $remote_addr;
          # Large bodies stream through memory, as with the others, and not through a file.
          proxy_buffers 8 64k;
          proxy_max_temp_file_size 0;
        }
      }`;
    const server = await startNginx(port, httpOf(backends), { cpus, tls });
    return { ...server, change: (members) => server.reload(httpOf(members)) };
  },
};
