import { setTimeout } from 'node:timers/promises';

const SHORTEST_MS = 0.2;
const LONGEST_MS = 6;
/** A request takes several turns of the event loop. A pause of one turn would put a slice in each. */
const PAUSE_MS = 4;

/** Shared, so that many pools building at once hold up traffic no longer than one. */
let sliceEnds = 0;
let pause: Promise<void> | undefined;

/** Runs long work a little at a time, so that traffic flows meanwhile. */
export async function inSlices<T>(steps: Generator<void, T>): Promise<T> {
  for (;;) {
    while (performance.now() >= sliceEnds) {
      pause ??= nextSlice();
      await pause;
    }
    const step = steps.next();
    if (step.done) return step.value;
  }
}

/** Work gets half of the time that traffic left idle, and a tenth of a saturated process, so it always ends. */
async function nextSlice(): Promise<void> {
  const before = performance.eventLoopUtilization();
  await setTimeout(PAUSE_MS);
  const { idle, active } = performance.eventLoopUtilization(before);
  sliceEnds = performance.now() + Math.min(Math.max(idle / 2, active / 10, SHORTEST_MS), LONGEST_MS);
  pause = undefined;
}
