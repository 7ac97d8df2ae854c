import { text } from 'node:stream/consumers';
import { requirePrograms } from './machine.js';
import { sum } from './numbers.js';
import { Child, findProgram, projectFile } from './processes.js';
import { fixed } from './report.js';
import { interleave } from './rounds.js';
import { KEY_HEADER } from './traffic.js';
import { metered, microsecondsOf, openSockets } from './usage.js';
import { pause } from './wait.js';
import { WARM_COUNT, warmBy } from './warm.js';

const settleOf = ({ connections }) => (connections > 256 ? 1 : 0);

function startWrk(proxy, seconds, load) {
  requirePrograms('wrk');
  const { path = '/small', connections = 64, bodyBytes = 0, firstKey = 0, count = 0, close = false } = load;
  const argv = [
    findProgram('wrk'),
    ...['-t', 1, '-c', connections, '-d', seconds + settleOf(load), '--timeout', 10],
    ...(close ? ['-H', 'Connection: close'] : []),
    ...['-s', projectFile('load-tests/programs/wrk.lua'), proxy.url + path],
    ...['--', KEY_HEADER, bodyBytes, firstKey, settleOf(load) * 1000, count],
  ];
  return new Child(argv.map(String), { stdout: 'pipe' });
}

async function reportOf(wrk, proxy) {
  const [output, code] = await Promise.all([text(wrk.process.stdout), wrk.exited]);
  proxy.child.assertAlive();
  if (code !== 0) wrk.assertAlive();
  const report = JSON.parse(output.trim().split('\n').at(-1));
  return { ...report, errors: report.non2xx + (report.socketErrors ?? 0) };
}

async function runWrk(proxy, seconds, load) {
  const settle = settleOf(load);
  const { result, user, system, megabytes } = await metered(proxy.child.pid, async () => {
    const [report, sockets] = await Promise.all([
      reportOf(startWrk(proxy, seconds, load), proxy),
      pause(settle + seconds * 0.8).then(() => openSockets(proxy.child.pid)),
    ]);
    return { ...report, sockets };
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

/** The processor microseconds that each of the next `count` requests costs. All must succeed. */
export async function costOfNext(proxy, count) {
  const before = microsecondsOf(proxy.child.pid);
  const result = await reportOf(startWrk(proxy, 30, { count }), proxy);
  const good = result.requests - result.non2xx;
  if (good < count) throw new Error(`${proxy.name} answered only ${good} of ${count} requests well`);
  return (microsecondsOf(proxy.child.pid) - before) / count;
}

/** Keeps a proxy saturated for as long as `work` takes, up to a minute. Adds the load's errors to its `errors`. */
export async function whileSaturated(proxy, work) {
  const wrk = startWrk(proxy, 60, {});
  try {
    await pause(0.5);
    const result = await work();
    wrk.assertAlive();
    wrk.process.kill('SIGINT');
    const { errors } = await reportOf(wrk, proxy);
    return { ...result, errors: result.errors + errors };
  } finally {
    await wrk.stop();
  }
}

export async function warmUp(proxy, mostSeconds, load = {}) {
  const { bodyBytes, close } = load;
  await warmBy(proxy, mostSeconds, async () => (await runWrk(proxy, 1, { bodyBytes, close })).requests);
  if (load.path || load.connections) await runWrk(proxy, 2, load);
}

/** Warms every proxy up, then saturates them in interleaved rounds. */
export async function comparePeaks(proxies, { warmup, rounds, duration }, load) {
  for (const proxy of proxies) await warmUp(proxy, warmup, load);
  return interleave(proxies, rounds, (proxy) => saturate(proxy, duration, load));
}

export function errorsOf(result) {
  return sum(result.all('errors'));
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
  warmup: { value: 45, help: `most seconds for the ${fixed(WARM_COUNT)} requests of warm-up` },
};
