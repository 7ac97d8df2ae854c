import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { cpus, loadavg, release, totalmem } from 'node:os';
import { findProgram } from './processes.js';

const allowed = /Cpus_allowed_list:\s+(\S+)/
  .exec(readFileSync('/proc/self/status', 'utf8'))[1]
  .split(',')
  .flatMap((range) => {
    const [first, last = first] = range.split('-').map(Number);
    return Array.from({ length: last - first + 1 }, (_, offset) => first + offset);
  });

/** The proxy gets the last core; this script, wrk and the origin share the first. */
export const cores = { all: allowed, load: allowed.slice(0, 1), proxy: allowed.slice(-1) };

export function requirePrograms(...names) {
  const missing = names.filter((name) => !findProgram(name));
  if (missing.length > 0) throw new Error(`not installed: ${missing.join(', ')}`);
}

/** Children inherit the pin unless they are given cores of their own. */
export function pinToLoadCore() {
  requirePrograms('taskset');
  execFileSync('taskset', ['-a', '-p', '-c', cores.load.join(','), String(process.pid)]);
}

export function describeMachine() {
  const parts = [
    `${cpus()[0]?.model.trim()}, ${allowed.length} cores, ${Math.round(totalmem() / 2 ** 30)} GiB`,
    `Linux ${release()}`,
    `Node ${process.versions.node}`,
    `load average ${loadavg()[0].toFixed(1)} at the start`,
  ];
  if (allowed.length === 1) parts.push('the proxy shares its only core with the load');
  return `${parts.join('; ')}.`;
}
