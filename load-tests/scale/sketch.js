import { seeded, times } from '../lib/numbers.js';
import { startOrigin } from '../lib/origin.js';
import { fixed, percent, table, target } from '../lib/report.js';
import { interleave } from '../lib/rounds.js';
import { comparePeaks } from '../lib/wrk.js';
import { startNamed } from './start.js';

const COUNTS = 300_000;
const random = seeded(1);
const STREAMS = [
  { name: 'all distinct', next: (index) => index },
  { name: 'Zipf over 100,000', next: () => Math.floor(100_000 ** random()) },
  { name: 'one key at 40%', next: (index) => (random() < 0.4 ? 0 : index) },
];

function timeCounts(sketch, next) {
  // Each is a new flat string, as off the wire, so that V8 has not hashed it yet.
  const keys = times(COUNTS, (index) => Buffer.from(`user-${next(index)}`).toString('latin1'));
  const now = Date.now();
  const before = process.cpuUsage();
  for (const key of keys) if (sketch.count(key, false, now)) sketch.describe(key, { type: 'header' });
  const { user, system } = process.cpuUsage(before);
  return { nanoseconds: ((user + system) * 1000) / COUNTS };
}

export async function sketch(options) {
  const { HotKeys } = await import('../../dist/balancer/hot-keys.js');
  for (const { next } of STREAMS) timeCounts(new HotKeys(), next);
  const results = await interleave(STREAMS, options.rounds, ({ next }) => timeCounts(new HotKeys(), next));
  const proxy = await startNamed('ringway', await startOrigin(4));
  const request = (await comparePeaks([proxy], options, {})).get('ringway').median('cost');
  const shareOf = ({ median }) => median('nanoseconds') / 1000 / request;
  table(
    `The hot-key sketch, beside a request of ${fixed(request, 1)} µs`,
    [...results].map(([keys, result]) => ({
      keys,
      'CPU ns/count': fixed(result.median('nanoseconds')),
      'of a request': percent(shareOf(result)),
    })),
  );
  const share = Math.max(...[...results.values()].map(shareOf));
  return [target('the sketch costs under 3% of a request', `${percent(share)} at most`, share < 0.03)];
}
