import { createCipheriv, createHash } from 'node:crypto';
import { pause } from './wait.js';

const BLOCK = Buffer.alloc(64 * 1024);
const SLOW_BYTES_PER_SECOND = 100e6;

/** The same bytes every time, without a repeat that could hide a swapped block. */
export function* pattern(mebibytes) {
  const cipher = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16));
  for (let block = 0; block < mebibytes * 16; block++) yield cipher.update(BLOCK);
}

export function digestOfPattern(mebibytes) {
  const hash = createHash('sha256');
  for (const block of pattern(mebibytes)) hash.update(block);
  return hash.digest('hex');
}

/** Reads nothing for a second and then slower than the sender writes, so that only backpressure helps. */
export async function digestSlowly(stream) {
  await pause(1);
  const hash = createHash('sha256');
  const started = performance.now();
  let bytes = 0;
  for await (const chunk of stream) {
    hash.update(chunk);
    bytes += chunk.length;
    const ahead = bytes / SLOW_BYTES_PER_SECOND - (performance.now() - started) / 1000;
    if (ahead > 0.01) await pause(ahead);
  }
  return hash.digest('hex');
}
