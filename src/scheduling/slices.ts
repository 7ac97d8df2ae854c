import { setTimeout } from 'node:timers/promises';

const SHORTEST_MS = 0.2;
const LONGEST_MS = 6;
/** A request takes several turns of the event loop. A pause of one turn would put a slice in each. */
const PAUSE_MS = 4;

/** Shared, so that many pools building at once hold up traffic no longer than one. */
let sliceEnds = 0;
/** The work that waits for a slice. What uses one up goes to the back, so a scrape does not wait for a whole ring. */
const waiting: (() => void)[] = [];
let dealing = false;

/** Runs long work a little at a time, so that traffic flows meanwhile. */
export async function inSlices<T>(steps: Generator<void, T>): Promise<T> {
  for (;;) {
    if (performance.now() >= sliceEnds) await nextStep();
    const step = steps.next();
    if (step.done) return step.value;
  }
}

/** Maps one item after another, in slices. */
export async function mapInSlices<T, U>(items: Iterable<T>, map: (item: T) => U | Promise<U>): Promise<U[]> {
  const results: U[] = [];
  for (const item of items) {
    await nextStep();
    results.push(await map(item));
  }
  return results;
}

/** Long work that is not a generator awaits this between its steps. */
export async function nextStep(): Promise<void> {
  if (performance.now() < sliceEnds) return;
  await new Promise<void>((resolve) => {
    waiting.push(resolve);
    if (!dealing) void dealSlices();
  });
}

async function dealSlices(): Promise<void> {
  dealing = true;
  while (waiting.length > 0) {
    await nextSlice();
    do {
      waiting.shift()?.();
      // This comes after all promise callbacks, so the work has by then ended or begun to wait.
      await new Promise((resolve) => process.nextTick(resolve));
    } while (waiting.length > 0 && performance.now() < sliceEnds);
  }
  dealing = false;
}

/** Work gets half of the time that traffic left idle, and a tenth of a saturated process, so it always ends. */
async function nextSlice(): Promise<void> {
  const before = performance.eventLoopUtilization();
  await setTimeout(PAUSE_MS);
  const { idle, active } = performance.eventLoopUtilization(before);
  sliceEnds = performance.now() + Math.min(Math.max(idle / 2, active / 10, SHORTEST_MS), LONGEST_MS);
}
