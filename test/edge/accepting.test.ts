import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { afterAccepting, noteAccepted } from '../../src/edge/accepting.js';

test.each([
  ['until a turn brings no connection', 0, 6],
  ['for a limited time', 4, 4],
])('work waits %s', async (_, msPerTurn, expected) => {
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const work = vi.fn();
  afterAccepting(work);
  let turns = 0;
  while (work.mock.calls.length === 0) {
    if (turns++ < 5) noteAccepted();
    await nextTurn();
    vi.advanceTimersByTime(msPerTurn);
  }
  expect(turns).toBe(expected);
});
