import { once } from 'node:events';
import { expect, test } from 'vitest';
import { Turns } from '../../src/runtime/turns.js';

test('a burst during a run costs one more run, and a failure does not block the queue', async () => {
  const turns = new Turns();
  const events = new EventTarget();
  const started = once(events, 'started');
  let runs = 0;
  const count = async () => ++runs;
  const first = turns.take('reload', async () => {
    events.dispatchEvent(new Event('started'));
    await once(events, 'release');
    throw new Error(`failed after ${runs} other runs`);
  });
  await started;
  const later = ['reload', 'dns', 'reload', 'dns'].map((name) => turns.take(name, count));
  await new Promise(setImmediate);
  events.dispatchEvent(new Event('release'));
  await expect(first).rejects.toThrow('after 0 other runs');
  expect(await Promise.all(later)).toEqual([1, 2, 1, 2]);
});
