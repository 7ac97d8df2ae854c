import { percentile, sum } from '../lib/numbers.js';
import { startOrigin } from '../lib/origin.js';
import { fixed, table, target } from '../lib/report.js';
import { interleave } from '../lib/rounds.js';
import { atFixedRate } from '../lib/traffic.js';
import { pause } from '../lib/wait.js';
import { comparePeaks, costOfNext, peakRows, warmUp } from '../lib/wrk.js';
import { belowCaddy, noErrors, startProxies, startProxy, withinCaddy } from './proxies.js';

function peak(title, load, judge = () => []) {
  return async (peers, options) => {
    const results = await comparePeaks(
      await startProxies(peers, await startOrigin(4), { close: load.close }),
      options,
      load,
    );
    table(title, peakRows(results));
    const own = results.get('ringway');
    if (!own) return [];
    return [...judge(own, results), ...noErrors(results)];
  };
}

const RATIOS = { fastify: 1.7, caddy: 1.7, nginx: 0.5 };

export const small = peak('1 KiB responses, 64 connections', {}, (own, results) => {
  const megabytes = Math.max(...own.all('megabytes'));
  return [
    ...Object.entries(RATIOS)
      .filter(([name]) => results.has(name))
      .map(([name, least]) => {
        const ratio = results.get(name).median('cost') / own.median('cost');
        return target(
          `requests per CPU second at least ${least}x ${name}`,
          `${fixed(ratio, 2)}x`,
          ratio >= least,
        );
      }),
    target('within 114 MB resident', `${fixed(megabytes, 1)} MB at most`, megabytes <= 114),
  ];
});

export const many = peak('1 KiB responses, 1,000 connections', { connections: 1000 }, (own, results) => {
  const megabytes = Math.max(...own.all('megabytes'));
  return [
    ...belowCaddy(results),
    target('under 150 MB resident', `${fixed(megabytes)} MB at most`, megabytes < 150),
  ];
});

export const large = peak(
  '1 MiB responses, 16 connections',
  { path: '/large', connections: 16 },
  (_, results) => belowCaddy(results),
);

export const connect = peak('1 KiB responses, a new connection for each', { close: true }, (_, results) =>
  withinCaddy(results),
);

export const post = peak('256-byte POSTs, 64 connections', { bodyBytes: 256 });

const FIRST = 5000;

export async function cold(peers, { warmup, rounds }) {
  const backends = await startOrigin(4);
  const latest = new Map();
  const first = await interleave(peers, rounds, async (peer) => {
    await latest.get(peer.name)?.child.stop();
    const proxy = await startProxy(peer, backends);
    latest.set(peer.name, proxy);
    const cost = await costOfNext(proxy, FIRST);
    // Its compiler may still be at work, on the core that the next proxy needs.
    await pause(0.3);
    return { cost };
  });
  const proxies = [...latest.values()];
  for (const proxy of proxies) await warmUp(proxy, warmup);
  const steady = await interleave(proxies, rounds, async (proxy) => ({
    cost: await costOfNext(proxy, FIRST),
  }));
  const ratioOf = (name) => first.get(name).median('cost') / steady.get(name).median('cost');
  table(
    `Cold start: CPU µs/request of the first ${fixed(FIRST)} requests, and of as many once warm`,
    peers.map(({ name }) => ({
      proxy: name,
      first: fixed(first.get(name).median('cost'), 1),
      steady: fixed(steady.get(name).median('cost'), 1),
      ratio: `${fixed(ratioOf(name), 2)}x`,
    })),
  );
  if (!first.has('ringway')) return [];
  const ratio = ratioOf('ringway');
  return [
    target(`the first ${fixed(FIRST)} cost at most 2x the steady figure`, `${fixed(ratio, 2)}x`, ratio <= 2),
  ];
}

export async function latency(peers, { warmup, rounds, duration, rate }) {
  const proxies = await startProxies(peers, await startOrigin(4));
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
