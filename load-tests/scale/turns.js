// Preloaded into every process of Ringway. It notes each long stretch of processor time in which the event loop
// did not come round. Unlike time by the clock, that does not grow when other programs use the machine.
import { appendFileSync, openSync, readSync } from 'node:fs';
import { isMainThread } from 'node:worker_threads';

const WORTH_NOTING_MS = 5;

if (isMainThread) {
  // Of this thread alone: process.cpuUsage() would add the config parser's thread and the collector's.
  const schedstat = openSync('/proc/thread-self/schedstat');
  const buffer = Buffer.alloc(64);
  const used = () =>
    Number.parseInt(buffer.latin1Slice(0, readSync(schedstat, buffer, 0, buffer.length, 0)), 10) / 1e6;
  let before = used();
  setInterval(() => {
    const now = used();
    const turn = { at: Date.now(), pid: process.pid, ms: now - before };
    if (turn.ms >= WORTH_NOTING_MS) appendFileSync(process.env.TURNS_FILE, `${JSON.stringify(turn)}\n`);
    before = now;
  }, 1).unref();
}
