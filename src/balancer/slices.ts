import { setImmediate } from 'node:timers/promises';

const SLICE_MS = 4;

/** Runs long work a few milliseconds at a time, so that traffic flows meanwhile. */
export async function inSlices<T>(steps: Generator<void, T>): Promise<T> {
  let deadline = performance.now() + SLICE_MS;
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
    if (performance.now() < deadline) continue;
    await setImmediate();
    deadline = performance.now() + SLICE_MS;
  }
}
