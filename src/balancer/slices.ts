import { setImmediate } from 'node:timers/promises';

const SHORTEST_MS = 3;
const LONGEST_MS = 12;

/** Shared, so that many pools building at once hold up traffic no longer than one. */
let sliceEnds = 0;
let pause: Promise<void> | undefined;

/** Runs long work a few milliseconds at a time, so that traffic flows meanwhile. */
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

/** A slice is as long as the traffic's turn before it, within bounds, so a busy proxy still reloads soon. */
async function nextSlice(): Promise<void> {
  const pausedAt = performance.now();
  await setImmediate();
  const now = performance.now();
  sliceEnds = now + Math.min(Math.max(now - pausedAt, SHORTEST_MS), LONGEST_MS);
  pause = undefined;
}
