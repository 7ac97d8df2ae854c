import { cores } from '../lib/machine.js';
import { sum } from '../lib/numbers.js';
import { fixed, table, target } from '../lib/report.js';
import { metered } from '../lib/usage.js';
import { errorsOf } from '../lib/wrk.js';

export async function startProxy(peer, backends, settings = {}) {
  return { name: peer.name, ...(await peer.start(backends, { cpus: cores.proxy, ...settings })) };
}

export async function startProxies(peers, backends, settings) {
  const proxies = [];
  for (const peer of peers) proxies.push(await startProxy(peer, backends, settings));
  return proxies;
}

/** Runs `work`, which gives a `count` and its `errors`, and adds the rate and the processor time of each. */
export async function costOf(proxy, work) {
  const started = performance.now();
  const { result, user, system, megabytes } = await metered(proxy.child.pid, work);
  if (result.count === 0) throw new Error(`nothing got through ${proxy.name}`);
  const rate = (result.count * 1000) / (performance.now() - started);
  return { ...result, megabytes, rate, cost: ((user + system) * 1e6) / result.count };
}

/** Prints rounds of `costOf`. */
export function costTable(title, unit, results) {
  table(
    title,
    [...results].map(([proxy, { median, all }]) => ({
      proxy,
      [`${unit}s/s`]: fixed(median('rate')),
      [`CPU µs/${unit}`]: fixed(median('cost'), 1),
      range: `${fixed(Math.min(...all('cost')), 1)}-${fixed(Math.max(...all('cost')), 1)}`,
      'resident MB': fixed(median('megabytes')),
      errors: sum(all('errors')),
    })),
  );
}

/** A peer's errors count too, as a ratio to a proxy that fails says nothing. */
export function noErrors(results) {
  const failed = [...results].filter(([, result]) => errorsOf(result) > 0);
  const measured = failed.map(([name, result]) => `${errorsOf(result)} in ${name}`).join(', ');
  return [target('no errors', measured || 0, failed.length === 0)];
}

/** A target for Ringway's `field` over Caddy's; none unless both ran. */
export function againstCaddy(results, field, what, isMet) {
  if (!results.has('ringway') || !results.has('caddy')) return [];
  const ratio = results.get('ringway').median(field) / results.get('caddy').median(field);
  return [target(what, `${fixed(ratio, 2)}x`, isMet(ratio))];
}

export const belowCaddy = (results) =>
  againstCaddy(results, 'cost', "processor time below Caddy's", (ratio) => ratio < 1);

export const withinCaddy = (results) =>
  againstCaddy(results, 'cost', "processor time at most Caddy's", (ratio) => ratio <= 1);
