import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

// Only `unit` runs without system packages; see docs/development.md for what the others need.
const suite = (name: string, include: string[], exclude: string[], timeout: number) => ({
  test: { name, include, exclude, testTimeout: timeout, hookTimeout: timeout },
});

export default defineConfig({
  test: {
    // The tests mostly wait on processes and timeouts, so more workers than cores finish sooner.
    maxWorkers: Math.max(3, availableParallelism() - 1),
    globalSetup: 'test/support/build.ts',
    projects: [
      suite('unit', ['test/**/*.test.ts'], ['test/interop/**', 'test/release/**'], 30_000),
      suite('interop', ['test/interop/**/*.test.ts'], [], 120_000),
      suite('release', ['test/release/**/*.test.ts'], [], 900_000),
    ],
  },
});
