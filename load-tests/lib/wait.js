import { setTimeout } from 'node:timers/promises';

export function pause(seconds) {
  return setTimeout(seconds * 1000);
}

/** Polls until the condition holds; false if it has not by the deadline. */
export async function eventually(condition, seconds = 30) {
  const deadline = performance.now() + seconds * 1000;
  while (!(await condition())) {
    if (performance.now() > deadline) return false;
    await pause(0.02);
  }
  return true;
}

export async function until(what, condition) {
  if (!(await eventually(condition, 60))) throw new Error(`gave up waiting for ${what}`);
}
