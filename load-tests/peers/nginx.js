import { startNginx } from '../lib/nginx.js';
import { freePort } from '../lib/ports.js';
import { programVersion } from '../lib/server.js';
import { KEY_HEADER } from '../lib/traffic.js';

export const nginx = {
  name: 'nginx',
  pins: false,
  version: () => programVersion('nginx', '-v'),
  async start(backends, { cpus }) {
    const port = await freePort();
    const http = `
      upstream pool {
        hash $http_${KEY_HEADER.replaceAll('-', '_')} consistent;
        ${backends.map(({ address }) => `server ${address};`).join('\n')}
        keepalive 2048;
        keepalive_requests 100000000;
      }
      server {
        listen 127.0.0.1:${port} backlog=4096;
        location / {
          proxy_pass http://pool;
          proxy_http_version 1.1;
          proxy_set_header Connection "";
          proxy_set_header Host $http_host;
          proxy_set_header X-Forwarded-For $remote_addr;
          # Large bodies stream through memory, as with the others, and not through a file.
          proxy_buffers 8 64k;
          proxy_max_temp_file_size 0;
        }
      }`;
    return startNginx(port, http, { cpus });
  },
};
