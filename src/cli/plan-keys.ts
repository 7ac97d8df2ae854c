import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { readKeys } from './key-lines.js';
import { count } from './print.js';

const SAMPLE_BATCHES = 25;
const BATCH = 10_000;
const PROGRESS_MS = 200;

/** Made-up keys, the same on every run. */
export function* sampleKeys(): Generator<string[]> {
  for (let batch = 0; batch < SAMPLE_BATCHES; batch++) {
    yield Array.from({ length: BATCH }, (_, n) => `key-${batch * BATCH + n}`);
  }
}

/** The keys of a file, or of standard input for `-`, with progress if standard error is a terminal. */
export async function* fileKeys(path: string): AsyncGenerator<string[]> {
  const size = path === '-' ? 0 : ((await stat(path).catch(() => undefined))?.size ?? 0);
  const file = path === '-' ? undefined : createReadStream(path);
  const name = file ? path : 'standard input';
  const show = (text: string): unknown => process.stderr.isTTY && process.stderr.write(`\r\x1b[K${text}`);
  let read = 0;
  let shownAt = performance.now();
  try {
    for await (const keys of readKeys(file ?? process.stdin, name)) {
      yield keys;
      read += keys.length;
      if (performance.now() - shownAt < PROGRESS_MS) continue;
      shownAt = performance.now();
      show(`${count(read)} keys${file && size ? `, ${Math.floor((100 * file.bytesRead) / size)}%` : ''}`);
    }
  } finally {
    show('');
  }
  if (read === 0) throw new Error(`${name} holds no keys`);
}
