import { cores } from '../lib/machine.js';
import { percentile, sum } from '../lib/numbers.js';
import { startOrigin } from '../lib/origin.js';
import { fixed, table, target } from '../lib/report.js';
import { interleave } from '../lib/rounds.js';
import { atFixedRate } from '../lib/traffic.js';
import { pause } from '../lib/wait.js';
import { comparePeaks, errorsOf, peakRows, warmUp } from '../lib/wrk.js';

async function startProxies(peers) {
  const backends = await startOrigin(4);
  const proxies = [];
  for (const peer of peers) {
    proxies.push({ name: peer.name, ...(await peer.start(backends, { cpus: cores.proxy })) });
  }
  return proxies;
}

function peak(title, load, judge = () => []) {
  return async (peers, options) => {
    const results = await comparePeaks(await startProxies(peers), options, load);
    table(title, peakRows(results));
    const own = results.get('ringway');
    if (!own) return [];
    return [...judge(own, results), target('no errors', errorsOf(own), errorsOf(own) === 0)];
  };
}

const RATIOS = { fastify: 1.7, caddy: 1.3, nginx: 0.5 };

export const small = peak('1 KiB responses, 64 connections', {}, (own, results) =>
  Object.entries(RATIOS)
    .filter(([name]) => results.has(name))
    .map(([name, least]) => {
      const ratio = results.get(name).median('cost') / own.median('cost');
      return target(
        `requests per CPU second at least ${least}x ${name}`,
        `${fixed(ratio, 2)}x`,
        ratio >= least,
      );
    }),
);

export const many = peak('1 KiB responses, 1,000 connections', { connections: 1000 }, (own) => {
  const megabytes = Math.max(...own.all('megabytes'));
  return [target('under 150 MB resident', `${fixed(megabytes)} MB at most`, megabytes < 150)];
});

export const large = peak('1 MiB responses, 16 connections', { path: '/large', connections: 16 });

export const post = peak('256-byte POSTs, 64 connections', { bodyBytes: 256 });

export async function latency(peers, { warmup, rounds, duration, rate }) {
  const proxies = await startProxies(peers);
  for (const proxy of proxies) await warmUp(proxy, warmup);
  // This script's own client needs warming too.
  await atFixedRate(proxies[0].url, rate, () => pause(1));
  const results = await interleave(proxies, rounds, async ({ url }) => {
    const { latencies, errors } = await atFixedRate(url, rate, () => pause(duration));
    return { p50: percentile(latencies, 0.5), p99: percentile(latencies, 0.99), errors };
  });
  table(
    `1 KiB responses at ${fixed(rate)} requests a second`,
    [...results].map(([proxy, result]) => ({
      proxy,
      'p50 ms': fixed(result.median('p50'), 2),
      'p99 ms': fixed(result.median('p99'), 2),
      errors: sum(result.all('errors')),
    })),
  );
  return [];
}
