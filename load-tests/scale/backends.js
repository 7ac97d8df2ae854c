import { upstreamsOf } from '../lib/backends.js';
import { startDns } from '../lib/dns.js';
import { median, percentile, sum, times } from '../lib/numbers.js';
import { startOrigin } from '../lib/origin.js';
import { fixed, table, target } from '../lib/report.js';
import { configText } from '../lib/ringway.js';
import { summarize } from '../lib/rounds.js';
import { atFixedRate, OPENING_SECONDS } from '../lib/traffic.js';
import { pause } from '../lib/wait.js';
import { errorsOf, peakRows, saturate, warmUp } from '../lib/wrk.js';
import { startNamed } from './start.js';

const MANY = 1000;
const INSPECT = { inspect: true };

/** Probing 1,000 backends is real work, so the pool of 10 is measured before that proxy runs and after it. */
function againstTen(name, isDown) {
  return async ({ warmup, rounds, duration }) => {
    const measure = async (proxy) => {
      const runs = [];
      for (let round = 0; round < rounds; round++) runs.push(await saturate(proxy, duration));
      return runs;
    };
    const few = await startNamed('10', await startOrigin(10));
    await warmUp(few, warmup);
    const before = await measure(few);
    const many = await startNamed(name, await startOrigin(MANY, isDown));
    await warmUp(many, warmup);
    const result = summarize(await measure(many));
    await many.child.stop();
    const base = summarize([...before, ...(await measure(few))]);
    table(
      'Number of backends, each probed every 2 s',
      peakRows(
        new Map([
          ['10', base],
          [name, result],
        ]),
      ),
    );
    const ratio = result.median('cost') / base.median('cost');
    const errors = errorsOf(result);
    return [
      target(
        `${name}: at most 1.2x the time of 10`,
        `${fixed(ratio, 2)}x, ${errors} errors`,
        ratio <= 1.2 && errors === 0,
      ),
    ];
  };
}

export const backendCount = againstTen('1,000');
export const backendsDown = againstTen('1,000 with 900 down', (index) => index % 10 !== 0);

/** The slowest reply to `rate` requests a second while `change(round)` runs, and without it. */
async function stall(what, proxy, { warmup, rounds, duration, rate }, change) {
  await warmUp(proxy, warmup);
  await atFixedRate(proxy.url, rate, () => pause(1));
  const watch = async (work) => {
    await proxy.ask('watchTurns');
    const { latencies, errors } = await atFixedRate(proxy.url, rate, work);
    const turn = await proxy.ask('longestTurn');
    return { turn, errors, p50: percentile(latencies, 0.5), slowest: percentile(latencies, 1) };
  };
  const runs = { undisturbed: [], [what]: [] };
  for (let round = 0; round < rounds; round++) {
    const started = performance.now();
    runs[what].push(await watch(() => Promise.all([change(round), pause(duration)])));
    // A longer run has a slower slowest reply by chance alone, so both take as long.
    const seconds = (performance.now() - started) / 1000 - OPENING_SECONDS;
    runs.undisturbed.push(await watch(() => pause(seconds)));
  }
  const all = (name, field) => runs[name].map((run) => run[field]);
  const spread = (values) => `${fixed(median(values))} (${fixed(Math.max(...values))})`;
  table(
    `${fixed(rate)} requests a second, 1,000 backends: median of the rounds (and worst)`,
    Object.keys(runs).map((name) => ({
      during: name,
      'longest turn of the event loop, ms': spread(all(name, 'turn')),
      'median reply, ms': spread(all(name, 'p50')),
      'slowest reply, ms': spread(all(name, 'slowest')),
    })),
  );
  const longest = Math.max(...all(what, 'slowest'));
  const errors = sum(all(what, 'errors'));
  const [slowest, without] = [what, 'undisturbed'].map((name) => median(all(name, 'slowest')));
  return [
    target(
      `the slowest reply in ${what} is within 1.5x of the run without`,
      `${fixed(slowest / without, 2)}x: ${fixed(slowest, 1)} ms against ${fixed(without, 1)}`,
      slowest <= 1.5 * without && errors === 0,
    ),
    target(
      `${what} at 1,000 backends stalls traffic under 50 ms`,
      `${fixed(longest)} ms at most, ${errors} errors`,
      longest < 50 && errors === 0,
    ),
  ];
}

export async function reloadStall(options) {
  const all = await startOrigin(MANY + options.rounds);
  const proxy = await startNamed('reload', all.slice(0, MANY), {}, INSPECT);
  const texts = times(options.rounds, (round) =>
    configText({ upstreams: upstreamsOf(all.slice(round + 1, round + 1 + MANY)) }),
  );
  const replaceOne = (round) => proxy.reload(texts[round]);
  return stall('a reload', proxy, options, replaceOne);
}

export async function dnsStall(options) {
  const all = await startOrigin(MANY + options.rounds);
  let members = all.slice(0, MANY);
  const dns = await startDns(() => members.map(({ host }) => host));
  try {
    const proxy = await startNamed(
      'dns',
      [],
      {
        discovery: { servers: [dns.address], minTtl: '1s', maxTtl: '1s' },
        upstreams: [{ url: `http://pool.ringway.test:${all[0].port}`, resolve: true }],
      },
      INSPECT,
    );
    // A scrape is a stall of its own, so it cannot be polled to see the change land.
    const checks = await stall('a DNS change', proxy, options, (round) => {
      members = all.slice(round + 1, round + 1 + MANY);
      return pause(3);
    });
    if (!(await proxy.scrape()).includes(`"${members.at(-1).address}"`)) {
      throw new Error('the DNS change did not reach the pool within 3 s');
    }
    return checks;
  } finally {
    dns.close();
  }
}

export async function scrape({ warmup, rounds }) {
  const proxy = await startNamed('scrape', await startOrigin(MANY));
  await warmUp(proxy, warmup);
  const took = [];
  let bytes;
  for (let index = 0; index <= rounds * 3; index++) {
    const start = performance.now();
    bytes = (await proxy.scrape()).length;
    took.push(performance.now() - start);
  }
  const [first, ...later] = took;
  return [
    target(
      'a scrape at 1,000 backends takes under 100 ms',
      `median ${fixed(median(later))} ms, the slowest ${fixed(Math.max(...took))} ms, the first ${fixed(first)} ms, ${fixed(bytes / 1000)} kB`,
      Math.max(...took) < 100,
    ),
  ];
}
