import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { upstreamsOf } from './lib/backends.js';
import { cores, pinToLoadCore } from './lib/machine.js';
import { median, percentile } from './lib/numbers.js';
import { startOrigin } from './lib/origin.js';
import { projectFile } from './lib/processes.js';
import { fixed, table, target } from './lib/report.js';
import { PATIENT, startRingway } from './lib/ringway.js';
import { readFlags, refuse, runSuite } from './lib/suite.js';
import { comparePeaks, errorsOf, PEAK_FLAGS } from './lib/wrk.js';

const options = readFlags(
  {
    starts: { value: 3, help: 'times that both proxies are started afresh' },
    rounds: { value: 10, help: 'alternating rounds after each start' },
    duration: { ...PEAK_FLAGS.duration, value: 1 },
    warmup: PEAK_FLAGS.warmup,
  },
  'PATH_TO_BUILT_CHECKOUT',
);
// npm runs scripts in the project's root, and says in INIT_CWD where the path was typed.
const other = resolve(process.env.INIT_CWD ?? '.', options.operand);
if (!existsSync(join(other, 'dist/cli/main.js'))) refuse(`${other} is not a built checkout of Ringway`);

const CHECKOUTS = [
  { name: 'this', checkout: projectFile('') },
  { name: 'other', checkout: other },
];

/** Starts both proxies, and gives the microseconds per request that each took in each round. */
async function measureOneStart(checkouts, config) {
  const proxies = [];
  for (const { name, checkout } of checkouts) {
    proxies.push({ name, ...(await startRingway(config, { cpus: cores.proxy, checkout })) });
  }
  const results = await comparePeaks(proxies, options, {});
  for (const [name, result] of results) {
    if (errorsOf(result) > 0) throw new Error(`${errorsOf(result)} requests to ${name} checkout failed`);
  }
  await Promise.all(proxies.map(({ child }) => child.stop()));
  const theirs = results.get('other').all('cost');
  return results
    .get('this')
    .all('cost')
    .map((ours, round) => ({ ours, theirs: theirs[round], ratio: ours / theirs[round] }));
}

function summary(start, rounds) {
  const ratios = rounds.map(({ ratio }) => ratio);
  const between = (low, high) => `${fixed(percentile(ratios, low), 3)}-${fixed(percentile(ratios, high), 3)}`;
  return {
    start,
    'this, CPU µs/request': fixed(median(rounds.map(({ ours }) => ours)), 1),
    'other, CPU µs/request': fixed(median(rounds.map(({ theirs }) => theirs)), 1),
    'median ratio': fixed(median(ratios), 3),
    'middle half': between(0.25, 0.75),
    range: between(0, 1),
  };
}

async function compare() {
  const config = { ...PATIENT, upstreams: upstreamsOf(await startOrigin(4)) };
  // V8 does not optimise the same code alike in every process, and more rounds cannot average that out.
  const starts = [];
  for (let start = 0; start < options.starts; start++) {
    starts.push(await measureOneStart(start % 2 ? CHECKOUTS.toReversed() : CHECKOUTS, config));
  }
  table(`This checkout against ${other}: 1 KiB responses, 64 connections`, [
    ...starts.map((rounds, index) => summary(index + 1, rounds)),
    summary('all', starts.flat()),
  ]);
  const ratio = median(starts.flat().map((round) => round.ratio));
  return [target('at most 3% more processor time per request', `${fixed(ratio, 3)}x`, ratio <= 1.03)];
}

pinToLoadCore();
await runSuite({
  names: ['against'],
  run: compare,
  limit: 60 + 4 * options.starts * (options.warmup + options.rounds * options.duration + 10),
});
