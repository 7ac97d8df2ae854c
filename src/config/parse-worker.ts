// Entry point of the thread that parses a large config file, so that a reload does not stall traffic.
import { getPriority, setPriority } from 'node:os';
import { parentPort, workerData } from 'node:worker_threads';
import type { FileInput } from './parse-file.js';

// On Linux a priority belongs to the thread, so on a shared core traffic goes first. Elsewhere it would
// slow the whole process.
try {
  if (process.platform === 'linux') setPriority(Math.min(getPriority() + 10, 19));
} catch {
  // A sandbox may forbid it, and parsing works without.
}

const { parseFile } = await import('./parse-file.js');
parentPort?.postMessage(parseFile(workerData as FileInput));
