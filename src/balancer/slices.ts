import { setTimeout } from 'node:timers/promises';

const SHORTEST_MS = 1;
const LONGEST_MS = 6;
/** A request takes several turns of the event loop. A pause of one turn would put a slice in each. */
const PAUSE_MS = 2;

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

/** A slice is half as long as the pause turned out to be, so a busy proxy still reloads soon. */
async function nextSlice(): Promise<void> {
  const pausedAt = performance.now();
  await setTimeout(PAUSE_MS);
  const now = performance.now();
  sliceEnds = now + Math.min(Math.max((now - pausedAt) / 2, SHORTEST_MS), LONGEST_MS);
  pause = undefined;
}
