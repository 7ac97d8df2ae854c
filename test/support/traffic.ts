import { Agent, type RequestListener } from 'node:http';
import { createPlacement } from '../../src/placement/create.js';
import { afterTest } from './cleanup.js';
import { type Answer, type SendOptions, send } from './http.js';

/** Config that places requests by the header that `sendKey` sets. */
export const BY_KEY = { hash: { key: 'header:x-key' } };

/** Config for probes that notice a change at once, and are patient on a busy machine. */
export const QUICK_PROBES = { healthCheck: { interval: '100ms', timeout: '10s', rise: 1, fall: 1 } };

export function sendKey(url: string, key: string, options: SendOptions = {}): Promise<Answer> {
  return send(url, { ...options, headers: { 'x-key': key, ...options.headers } });
}

export const makeKeys = (count: number, prefix = 'key'): string[] =>
  Array.from({ length: count }, (_, index) => `${prefix}-${index}`);

export const upstreamsOf = <T>(backends: { upstream: T }[]): T[] => backends.map(({ upstream }) => upstream);

export interface Ring {
  /** The preference list of a byte string. */
  order(key: string): string[];
  owner(key: string): string;
  /** A key whose preference list starts with these ids. */
  keyFor(...ids: string[]): string;
}

/** The default ring over equal backends, to aim requests and to predict where they go. */
export function ringOf(backends: { upstream: { id: string } }[]): Ring {
  const ids = backends.map(({ upstream }) => upstream.id);
  const placement = createPlacement(
    ids.map((id) => ({ id, weight: 1 })),
    { algorithm: 'ring', virtualNodes: 1024, probes: 4, tags: false, spreadZones: false },
  );
  const order = (key: string) => placement.preference(key, ids.length).map((index) => ids[index] as string);
  return {
    order,
    owner: (key) => order(key)[0] as string,
    keyFor(...wanted) {
      const key = makeKeys(1000).find((each) => wanted.every((id, rank) => order(each)[rank] === id));
      if (key === undefined) throw new Error(`no key prefers ${wanted}`);
      return key;
    },
  };
}

/** Keep-alive connections, closed when the test ends. */
export function keepAlive(maxSockets = 8): Agent {
  const agent = new Agent({ keepAlive: true, maxSockets });
  afterTest(() => agent.destroy());
  return agent;
}

/** The body of the answer to each key, which from a default test backend is its id. */
export async function whoServes(url: string, keys: string[], agent = keepAlive()): Promise<string[]> {
  return Promise.all(keys.map(async (key) => (await sendKey(url, key, { agent })).text));
}

/** A backend handler that holds requests for /hold until `release`, and answers others at once. */
export function barrier(): { handler: RequestListener; held(): number; release(): void } {
  const waiting: (() => void)[] = [];
  return {
    handler(request, response) {
      request.resume();
      if (request.url === '/hold') waiting.push(() => response.end('released'));
      else response.end('at once');
    },
    held: () => waiting.length,
    release() {
      for (const answer of waiting.splice(0)) answer();
    },
  };
}

/** A backend handler that answers with the request's body as it arrives. */
export const echo: RequestListener = (request, response) => void request.pipe(response);

/** A backend handler that breaks the connection once it has read the whole request. */
export const hangUp: RequestListener = (request) =>
  void request.resume().on('end', () => request.socket.destroy());
