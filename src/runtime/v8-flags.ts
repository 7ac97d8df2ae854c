import { PerformanceObserver } from 'node:perf_hooks';
import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8';

/** Both halves together. V8 would go on to 32 MB on Node 20 and further on Node 24, for little speed. */
const YOUNG_BYTES = 16 * 2 ** 20;

/**
 * Trades a little collection time for a smaller process. Only flags that V8 still reads after start-up
 * can be set here, so the young generation is capped by stopping its growth.
 */
export function tuneV8(): void {
  const chosen = [...process.execArgv, process.env.NODE_OPTIONS ?? ''].join(' ');
  // Left alone, the old generation may grow to four times what is live before it is collected.
  if (!/heap.growing.percent/.test(chosen)) setFlagsFromString('--heap-growing-percent=40');
  if (/semi.space/.test(chosen)) return;
  let capped = false;
  new PerformanceObserver(() => {
    const young = getHeapSpaceStatistics().find((space) => space.space_name === 'new_space');
    if (!young || young.space_size >= YOUNG_BYTES * 0.9 === capped) return;
    capped = !capped;
    setFlagsFromString(`--semi-space-growth-factor=${capped ? 1 : 2}`);
  }).observe({ type: 'gc' });
}
