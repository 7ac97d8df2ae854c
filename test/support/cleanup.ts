import { afterAll, onTestFinished } from 'vitest';

const pending = new Set<() => Promise<void>>();

// Catches what a `beforeAll` started, and what a test started after it had timed out.
afterAll(() => Promise.all([...pending].map((run) => run())));

/** Runs `cleanup` when the current test ends, or outside a test when the file ends. */
export function afterTest(cleanup: () => unknown): void {
  const run = async (): Promise<void> => {
    if (pending.delete(run)) await cleanup();
  };
  pending.add(run);
  try {
    onTestFinished(run);
  } catch {
    // No test is running.
  }
}
