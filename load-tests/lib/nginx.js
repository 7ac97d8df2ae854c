import { findProgram, tempDir } from './processes.js';
import { configFile, startServer } from './server.js';
import { fileLimit } from './usage.js';

// Started by root, the worker would change to a user and a group that depend on the build, and may not exist.
const USER = process.getuid() === 0 ? 'user root;' : '';

/** One worker with `http` as the body of its http block, and `files` in its document root. */
export async function startNginx(port, http, { cpus, tls, files = {} } = {}) {
  const directory = tempDir();
  for (const [name, content] of Object.entries(files)) configFile(name, content, directory);
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  const configOf = (body) => `
    daemon off;
    ${USER}
    worker_processes 1;
    worker_rlimit_nofile ${Math.min(16_384, fileLimit())};
    pid ${directory}/nginx.pid;
    error_log stderr crit;
    events { worker_connections 16384; }
    http {
      access_log off;
      keepalive_requests 100000000;
      root ${directory};
      ${temporary.map((kind) => `${kind}_temp_path ${directory}/${kind};`).join('\n')}
      ${body}
    }`;
  const file = configFile('nginx.conf', configOf(http), directory);
  const server = await startServer(
    [findProgram('nginx'), '-e', 'stderr', '-p', directory, '-c', file],
    port,
    { cpus, tls },
  );
  const reload = (next) => {
    configFile('nginx.conf', configOf(next), directory);
    server.child.process.kill('SIGHUP');
  };
  return { ...server, reload };
}
