import { Client, Pool } from 'undici';
import { sum, times } from './numbers.js';
import { fixed } from './report.js';
import { pause } from './wait.js';

export const KEY_HEADER = 'x-user-id';

/** The first moments at a fixed rate go to opening connections, and do not count. */
export const OPENING_SECONDS = 0.3;

const MOST_OPEN = 1000;
const TIMEOUTS = { headersTimeout: 60_000, bodyTimeout: 60_000 };

/** Counts replies, and failures by cause. */
export class Tally {
  total = 0;
  #causes = new Map();

  add({ failure }) {
    this.total++;
    if (failure) this.#causes.set(failure, (this.#causes.get(failure) ?? 0) + 1);
  }

  get clean() {
    return this.total > 0 && this.#causes.size === 0;
  }

  toString() {
    const causes = [...this.#causes].map(([cause, count]) => `; ${count} x ${cause}`).join('');
    return `${fixed(sum([...this.#causes.values()]))} of ${fixed(this.total)}${causes}`;
  }
}

/** The `name=value` of a reply's cookie, to send back. */
export function cookieOf(setCookie) {
  return [setCookie].flat()[0]?.split(';')[0];
}

/** One request to programs/backend.js, never retried. Gives its answer or a `failure`; does not throw. */
export async function send(client, { key, cookie, method = 'GET', path = '/', body, signal }) {
  let status;
  try {
    const headers = { [KEY_HEADER]: key, cookie };
    const response = await client.request({ method, path, headers, body, signal });
    status = response.statusCode;
    const text = await response.body.text();
    if (status !== 200) return { failure: `${status} ${text.trim().slice(0, 80)}` };
    return { ...JSON.parse(text), cookie: cookieOf(response.headers['set-cookie']) };
  } catch (error) {
    // The code of an abort or a timeout is only a number, so its name says more.
    const failure = typeof error.code === 'string' ? error.code : error.name;
    return { failure, cutShort: status === 200 && !(error instanceof SyntaxError) };
  }
}

/** Keeps `count` clients, a connection each, calling `step(client, index)` until `work` has ended. */
export async function underLoad(url, count, step, work) {
  let running = true;
  const clients = times(count, async (index) => {
    const client = new Client(url, TIMEOUTS);
    while (running) await step(client, index);
    await client.destroy();
  });
  try {
    return await work();
  } finally {
    running = false;
    await Promise.all(clients);
  }
}

/**
 * Sends `rate` requests a second until `work` has ended. It never waits for a reply, so a stalled proxy
 * cannot hide by slowing its client. Gives the latencies in milliseconds. A request that falls due while
 * 1,000 are open counts as an error and is not sent.
 */
export async function atFixedRate(url, rate, work) {
  const pool = new Pool(url, { ...TIMEOUTS, connections: MOST_OPEN });
  const latencies = [];
  let errors = 0;
  let sent = 0;
  let open = 0;
  const one = async () => {
    const start = performance.now();
    open++;
    try {
      const headers = { [KEY_HEADER]: `user-${sent % 10_000}` };
      const { statusCode, body } = await pool.request({ method: 'GET', path: '/small', headers });
      await body.dump();
      if (statusCode !== 200) errors++;
    } catch {
      errors++;
    }
    open--;
    latencies.push(performance.now() - start);
  };
  const started = performance.now();
  const timer = setInterval(() => {
    const due = ((performance.now() - started) / 1000) * rate;
    for (; sent < due; sent++) {
      if (open < MOST_OPEN) one();
      else errors++;
    }
  }, 1);
  try {
    await pause(OPENING_SECONDS);
    latencies.length = 0;
    await work();
  } finally {
    clearInterval(timer);
    await pool.close();
  }
  return { latencies, errors };
}
