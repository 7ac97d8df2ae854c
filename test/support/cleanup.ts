import { onTestFinished } from 'vitest';

/** Runs `cleanup` when the current test ends. What a `beforeAll` starts, its `afterAll` must stop. */
export function afterTest(cleanup: () => unknown): void {
  try {
    onTestFinished(async () => void (await cleanup()));
  } catch {
    process.once('exit', cleanup);
  }
}
