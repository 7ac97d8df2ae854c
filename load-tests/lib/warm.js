import { fixed } from './report.js';

export const WARM_COUNT = 100_000;

/**
 * Repeats `step`, which gives how many requests or messages it sent, until there were `count`. It goes by count,
 * as a JIT compiler that shares the proxy's core needs far longer than nginx does.
 */
export async function warmBy({ name }, mostSeconds, step, count = WARM_COUNT) {
  const deadline = performance.now() + mostSeconds * 1000;
  let done = 0;
  while (done < count && performance.now() < deadline) done += await step();
  if (done < count) console.log(`Not warm: ${name} got ${fixed(done)} of ${fixed(count)}; raise --warmup.`);
}
