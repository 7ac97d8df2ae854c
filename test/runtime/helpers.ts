import { Agent, type ServerResponse } from 'node:http';
import { startBackend, type TestBackend } from '../support/backend.js';
import { afterTest } from '../support/cleanup.js';
import { send } from '../support/http.js';
import type { Ringway } from '../support/ringway.js';

export const TOKEN = 'a-token-for-the-tests';
export const KEYS = Array.from({ length: 40 }, (_, index) => `user-${index}`);

/** A config over these backends, keyed by `x-user`. */
export function over(backends: TestBackend[], rest: object = {}): object {
  return {
    log: { access: false },
    admin: { token: TOKEN },
    hash: { key: 'header:x-user' },
    upstreams: backends.map((backend) => backend.upstream),
    ...rest,
  };
}

export async function servedBy(ringway: Ringway, key = 'someone'): Promise<string> {
  return (await send(ringway.url, { headers: { 'x-user': key } })).text;
}

/** Who answers each of KEYS. Each has its own connection, so every worker gets some. */
export async function owners(ringway: Ringway): Promise<string[]> {
  const ids: string[] = [];
  for (const key of KEYS) ids.push(await servedBy(ringway, key));
  return ids;
}

export function api(ringway: Ringway, method: string, path: string) {
  return send(`${ringway.adminUrl}/api/v1/${path}`, {
    method,
    headers: { authorization: `Bearer ${TOKEN}` },
  });
}

export function keepAliveAgent(): Agent {
  const agent = new Agent({ keepAlive: true });
  afterTest(() => agent.destroy());
  return agent;
}

/** A backend that leaves requests for /hold to the test to answer. */
export async function holdingBackend(id: string): Promise<TestBackend & { held: ServerResponse[] }> {
  const held: ServerResponse[] = [];
  const backend = await startBackend(id, (request, response) => {
    if (request.url === '/hold') held.push(response);
    else response.end(id);
  });
  return { ...backend, held };
}

/** The process ids of all workers so far, dead ones included. */
export function workerPids(ringway: Ringway): number[] {
  return ringway.logs.filter(({ msg }) => msg === 'worker started').map(({ worker }) => Number(worker));
}

/** Suspends a worker, as a hang would. */
export function suspend(pid: number): void {
  process.kill(pid, 'SIGSTOP');
  afterTest(() => {
    try {
      process.kill(pid, 'SIGCONT');
    } catch {
      // It has been killed, as it should be.
    }
  });
}
