import { freePort } from '../lib/ports.js';
import { findProgram, tempDir } from '../lib/processes.js';
import { configFile, programVersion, startServer } from '../lib/server.js';
import { KEY_HEADER } from '../lib/traffic.js';

export const caddy = {
  name: 'caddy',
  pins: true,
  version: () => programVersion('caddy', 'version'),
  async start(backends, { cpus, sticky }) {
    const port = await freePort();
    const config = `{
        admin off
        auto_https off
        log {
          level FATAL
        }
      }
      http://:${port} {
        bind 127.0.0.1
        reverse_proxy ${backends.map(({ address }) => address).join(' ')} {
          lb_policy ${sticky ? 'cookie route load-tests' : `header ${KEY_HEADER}`}
          lb_try_duration 5s
          lb_try_interval 10ms
          fail_duration 10s
          health_uri /healthz
          health_interval 2s
          transport http {
            compression off
            keepalive_idle_conns 4096
            keepalive_idle_conns_per_host 1024
          }
        }
      }\n`;
    const home = tempDir();
    const file = configFile('Caddyfile', config, home);
    const env = { PATH: process.env.PATH, HOME: home };
    return startServer([findProgram('caddy'), 'run', '--config', file], port, { cpus, env });
  },
};
