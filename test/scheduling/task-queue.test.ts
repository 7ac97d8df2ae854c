import { once } from 'node:events';
import { expect, test } from 'vitest';
import { TaskQueue } from '../../src/scheduling/task-queue.js';

test('a burst during a run costs one more run, and a failure does not block the queue', async () => {
  const queue = new TaskQueue();
  const events = new EventTarget();
  const started = once(events, 'started');
  let runs = 0;
  const count = async () => ++runs;
  const first = queue.runOnce('reload', async () => {
    events.dispatchEvent(new Event('started'));
    await once(events, 'release');
    throw new Error(`failed after ${runs} other runs`);
  });
  await started;
  const later = ['reload', 'dns', 'reload', 'dns'].map((name) => queue.runOnce(name, count));
  await new Promise(setImmediate);
  events.dispatchEvent(new Event('release'));
  await expect(first).rejects.toThrow('after 0 other runs');
  expect(await Promise.all(later)).toEqual([1, 2, 1, 2]);
});
