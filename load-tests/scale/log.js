import { startOrigin } from '../lib/origin.js';
import { fixed, percent, table, target } from '../lib/report.js';
import { comparePeaks, errorsOf, peakRows } from '../lib/wrk.js';
import { startNamed } from './start.js';

export async function accessLog(options) {
  const backends = await startOrigin(4);
  const proxies = [
    await startNamed('log off', backends),
    await startNamed('log on', backends, { log: { access: true } }),
    await startNamed('reader stalled', backends, { log: { access: true } }),
  ];
  proxies[1].takeLog().resume();
  proxies[2].takeLog().pause();
  const results = await comparePeaks(proxies, options);
  table('Access log, to a pipe', peakRows(results));

  const [off, on, stalled] = results.values();
  const extra = on.median('cost') / off.median('cost') - 1;
  const rate = stalled.median('rate') / on.median('rate');
  const megabytes = stalled.all('megabytes').at(-1) - on.all('megabytes').at(-1);
  const droppedOn = await proxies[1].metric('ringway_log_dropped_lines_total');
  const dropped = await proxies[2].metric('ringway_log_dropped_lines_total');
  return [
    target(
      'the access log costs at most 15%',
      `${percent(extra, 1)}, ${fixed(droppedOn)} lines dropped`,
      extra <= 0.15 && droppedOn === 0,
    ),
    target(
      'a stalled reader blocks no traffic (80% of the rate, no error)',
      `${percent(rate, 0)}, ${errorsOf(stalled)} errors`,
      rate >= 0.8 && errorsOf(stalled) === 0,
    ),
    target(
      'a stalled reader costs dropped lines and under 50 MB',
      `${fixed(dropped)} lines, ${fixed(megabytes)} MB`,
      dropped > 0 && megabytes < 50,
    ),
  ];
}
