import { text } from 'node:stream/consumers';
import { requirePrograms } from './machine.js';
import { sum } from './numbers.js';
import { Child, findProgram, projectFile } from './processes.js';
import { fixed } from './report.js';
import { interleave } from './rounds.js';
import { KEY_HEADER } from './traffic.js';
import { metered, openSockets } from './usage.js';
import { pause } from './wait.js';

const WARM_REQUESTS = 30_000;

async function runWrk(proxy, seconds, load) {
  requirePrograms('wrk');
  const { path = '/small', connections = 64, bodyBytes = 0, firstKey = 0 } = load;
  const settle = connections > 256 ? 1 : 0;
  const argv = [
    findProgram('wrk'),
    ...['-t', 1, '-c', connections, '-d', seconds + settle, '--timeout', 10],
    ...['-s', projectFile('load-tests/programs/wrk.lua'), proxy.url + path],
    ...['--', KEY_HEADER, bodyBytes, firstKey, settle * 1000],
  ];
  const { result, user, system, megabytes } = await metered(proxy.child.pid, async () => {
    const wrk = new Child(argv.map(String), { stdout: 'pipe' });
    const [output, sockets, code] = await Promise.all([
      text(wrk.process.stdout),
      pause(settle + seconds * 0.8).then(() => openSockets(proxy.child.pid)),
      wrk.exited,
    ]);
    proxy.child.assertAlive();
    if (code !== 0) wrk.assertAlive();
    return { ...JSON.parse(output.trim().split('\n').at(-1)), sockets };
  });
  return {
    ...result,
    rate: result.requests / (result.microseconds / 1e6 - settle),
    cost: ((user + system) * 1e6) / result.requests,
    kernelShare: system / (user + system),
    megabytes,
  };
}

/** Saturates a proxy for `seconds`. With `firstKey`, no key is sent twice. */
export async function saturate(proxy, seconds, load = {}) {
  const result = await runWrk(proxy, seconds, load);
  if (result.requests === 0) throw new Error(`${proxy.name} answered no request in ${seconds} s`);
  return result;
}

/** By count, as a JIT compiler that shares the proxy's core needs far longer than nginx does. */
export async function warmUp(proxy, mostSeconds, load = {}) {
  let requests = 0;
  for (let second = 0; second < mostSeconds && requests < WARM_REQUESTS; second++) {
    requests += (await runWrk(proxy, 1, { bodyBytes: load.bodyBytes })).requests;
  }
  if (load.path || load.connections) await runWrk(proxy, 1, load);
}

/** Warms every proxy up, then saturates them in interleaved rounds. */
export async function comparePeaks(proxies, { warmup, rounds, duration }, load) {
  for (const proxy of proxies) await warmUp(proxy, warmup, load);
  return interleave(proxies, rounds, (proxy) => saturate(proxy, duration, load));
}

export function errorsOf(result) {
  return sum([...result.all('non2xx'), ...result.all('socketErrors')]);
}

/** Table rows for `comparePeaks`, with processor time also as a ratio to the first. */
export function peakRows(results) {
  const [[baseName, base]] = results;
  return [...results].map(([name, result]) => ({
    proxy: name,
    'requests/s': fixed(result.median('rate')),
    'CPU µs/request': fixed(result.median('cost'), 1),
    range: `${fixed(Math.min(...result.all('cost')))}-${fixed(Math.max(...result.all('cost')))}`,
    [`CPU vs ${baseName}`]: `${fixed(result.median('cost') / base.median('cost'), 2)}x`,
    'resident MB': fixed(result.median('megabytes')),
    sockets: fixed(result.median('sockets')),
    'non-2xx': fixed(sum(result.all('non2xx'))),
    'socket errors': fixed(sum(result.all('socketErrors'))),
  }));
}

export const PEAK_FLAGS = {
  duration: { value: 3, help: 'seconds of one measurement' },
  rounds: { value: 3, help: 'interleaved rounds; tables give the median' },
  warmup: { value: 10, help: `most seconds for the ${fixed(WARM_REQUESTS)} requests of warm-up` },
};
