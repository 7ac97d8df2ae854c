import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { sum } from './numbers.js';

// USER_HZ, the unit of the times in /proc.
const TICKS_PER_SECOND = 100;

/** Processes and descriptors can vanish between a listing and a read. */
function unlessGone(read, fallback) {
  try {
    return read();
  } catch (error) {
    if (error.code === 'ENOENT' || error.code === 'ESRCH') return fallback;
    throw error;
  }
}

/** A process and all its descendants. */
export function family(pid) {
  const children = unlessGone(() => readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8'), '');
  return [pid, ...children.split(' ').filter(Boolean).flatMap(family)];
}

/** Processor seconds and resident megabytes of a process and all its descendants. */
export function usage(root) {
  const total = { user: 0, system: 0, megabytes: 0 };
  for (const pid of family(root)) {
    const stat = unlessGone(() => readFileSync(`/proc/${pid}/stat`, 'utf8'), '');
    const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    total.user += Number(fields[11] ?? 0) / TICKS_PER_SECOND;
    total.system += Number(fields[12] ?? 0) / TICKS_PER_SECOND;
    const status = unlessGone(() => readFileSync(`/proc/${pid}/status`, 'utf8'), '');
    total.megabytes += (Number(/VmRSS:\s+(\d+)/.exec(status)?.[1] ?? 0) * 1024) / 1e6;
  }
  return total;
}

/** Processor microseconds, for spans that ticks are too coarse for. It leaves out threads that have ended. */
export function microsecondsOf(root) {
  const files = family(root).flatMap((pid) =>
    unlessGone(() => readdirSync(`/proc/${pid}/task`), []).map((id) => `/proc/${pid}/task/${id}/schedstat`),
  );
  return (
    sum(
      files.map((file) =>
        Number.parseInt(
          unlessGone(() => readFileSync(file, 'utf8'), '0'),
          10,
        ),
      ),
    ) / 1000
  );
}

export function descriptorsOf(pid) {
  return unlessGone(() => readdirSync(`/proc/${pid}/fd`), []);
}

export function openSockets(root) {
  return family(root)
    .flatMap((pid) => descriptorsOf(pid).map((fd) => `/proc/${pid}/fd/${fd}`))
    .filter((path) => unlessGone(() => readlinkSync(path), '').startsWith('socket:')).length;
}

/** Runs `work` and gives its result, the processor time that it cost `pid`, and the peak memory meanwhile. */
export async function metered(pid, work) {
  const before = usage(pid);
  let peak = before.megabytes;
  const timer = setInterval(() => {
    peak = Math.max(peak, usage(pid).megabytes);
  }, 100);
  const result = await work().finally(() => clearInterval(timer));
  const after = usage(pid);
  return {
    result,
    user: after.user - before.user,
    system: after.system - before.system,
    megabytesBefore: before.megabytes,
    megabytes: Math.max(peak, after.megabytes),
  };
}

export function fileLimit() {
  return Number(/Max open files\s+(\d+)/.exec(readFileSync('/proc/self/limits', 'utf8'))[1]);
}
