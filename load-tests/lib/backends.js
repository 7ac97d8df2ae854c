import { times } from './numbers.js';
import { freePort } from './ports.js';
import { Child, projectFile } from './processes.js';

async function startBackend(id, journal) {
  const port = await freePort();
  const address = `127.0.0.1:${port}`;
  let child;
  const backend = {
    id,
    address,
    upstream: { id, url: `http://${address}` },
    async start() {
      const program = projectFile('load-tests/programs/backend.js');
      child = new Child([process.execPath, program, id, String(port), journal], { ipc: true });
      await child.message();
    },
    kill: () => child.stop(),
    freeze: () => child.signalGroup('SIGSTOP'),
    thaw: () => child.signalGroup('SIGCONT'),
  };
  await backend.start();
  return backend;
}

/** Each is a process that runs programs/backend.js. They append the number of every POST to `journal`. */
export function startBackends(count, journal = '') {
  return Promise.all(times(count, (index) => startBackend(`b${index}`, journal)));
}

export function upstreamsOf(backends) {
  return backends.map((backend) => backend.upstream);
}
