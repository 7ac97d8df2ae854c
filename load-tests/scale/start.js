import { upstreamsOf } from '../lib/backends.js';
import { cores } from '../lib/machine.js';
import { startRingway } from '../lib/ringway.js';

/** A Ringway on the proxy's core, with a name for the tables. */
export async function startNamed(name, backends, config = {}, options = {}) {
  const upstreams = upstreamsOf(backends);
  return { name, ...(await startRingway({ upstreams, ...config }, { cpus: cores.proxy, ...options })) };
}
