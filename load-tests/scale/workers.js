import { cores } from '../lib/machine.js';
import { startOrigin } from '../lib/origin.js';
import { fixed, table } from '../lib/report.js';
import { comparePeaks, peakRows } from '../lib/wrk.js';
import { startNamed } from './start.js';

export async function workers(options) {
  const backends = await startOrigin(4);
  const cpus = cores.all.slice(-2);
  const results = await comparePeaks(
    [
      await startNamed('1 worker', backends, { workers: 1 }, { cpus }),
      await startNamed('2 workers', backends, { workers: 2 }, { cpus }),
    ],
    options,
  );
  table('Workers, on the last two cores', peakRows(results));
  const [one, two] = results.values();
  const shared =
    cores.all.length < 3 ? ' They share a core with wrk and the origin, which caps the gain.' : '';
  console.log(
    `\nTwo workers give ${fixed(two.median('rate') / one.median('rate'), 2)}x the rate of one.${shared}`,
  );
  return [];
}
