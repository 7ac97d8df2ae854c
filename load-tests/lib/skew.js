import { fire, newSessions, visit } from './cannon.js';
import { percentile, pick, seeded, sum } from './numbers.js';
import { fixed, percent, target } from './report.js';

export const HOT_KEY = 'hot';
const SETTLE_SECONDS = 0.6;

/** 256 clients, of which each of 8 backends can serve 64 at once, in about 200 ms. */
export const BUSY = { connections: 256, serviceMs: 200, hotShare: 0 };
export const HOT = { ...BUSY, hotShare: 0.4 };

/** Where the proxy sends each key when it is idle. */
export function learnOwners(url, keys = 1000) {
  return visit(url, newSessions(keys));
}

/** Sends `hotShare` of the requests with one key, and sees what that does to the backends and other keys. */
export async function measureSkew(url, owners, { connections, serviceMs, hotShare, duration, seed }) {
  const random = seeded(seed);
  const keys = [...owners.keys()];
  const held = new Map([...owners.values()].map(({ id }) => [id, 0]));
  const hotBackends = new Set();
  const latencies = [];
  let moved = 0;
  const from = performance.now() + SETTLE_SECONDS * 1000;
  const counts = await fire(
    url,
    { connections, duration: duration + SETTLE_SECONDS },
    () => ({
      key: random() < hotShare ? HOT_KEY : pick(keys, random),
      path: `/?ms=${Math.round(serviceMs * (0.8 + 0.4 * random()))}`,
    }),
    (reply) => {
      if (reply.key === HOT_KEY) hotBackends.add(reply.id);
      if (performance.now() < from) return;
      held.set(reply.id, held.get(reply.id) + reply.held);
      if (reply.key === HOT_KEY) return;
      latencies.push(reply.ms);
      if (reply.id !== owners.get(reply.key).id) moved++;
    },
  );
  return {
    ...counts,
    moved: moved / latencies.length,
    // By Little's law, the time that a backend held requests is in proportion to its mean load.
    busiest: Math.max(...held.values()) / (sum([...held.values()]) / held.size),
    p99: percentile(latencies, 0.99),
    hotBackends: hotBackends.size,
  };
}

/** `check` is `target` for figures that timing can sway, and `must` for those that it cannot. */
export function hotKeyTargets(busiest, moved, check = target) {
  return [
    check('busiest backend at most 1.4x fair', `${fixed(busiest, 2)}x`, busiest <= 1.4),
    check("at most 0.5% of other keys' requests move", percent(moved), moved <= 0.005),
  ];
}
