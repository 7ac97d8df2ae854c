import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import {
  closeSync,
  constants,
  openSync,
  readFileSync,
  realpathSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { Socket } from 'node:net';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { describe, expect, test } from 'vitest';
import { afterTest } from '../support/cleanup.js';
import { tempDir } from '../support/ringway.js';

const PROGRAM = fileURLToPath(new URL('log-program.mjs', import.meta.url));
/** More than the queue and the kernel's buffer hold together. */
const FLOOD = 30_000;

function run(stdout: 'pipe' | number, lines: number, workers = 0) {
  const result = join(tempDir(), 'dropped');
  const child = spawn(process.execPath, [PROGRAM, String(lines), String(workers)], {
    stdio: ['ignore', stdout, 'inherit'],
    env: { ...process.env, RESULT: result },
  });
  afterTest(() => child.kill('SIGKILL'));
  if (typeof stdout === 'number') closeSync(stdout);
  const done = once(child, 'exit').then(([code]) => ({
    code,
    dropped: Number(readFileSync(result, 'utf8')),
  }));
  return { child, done };
}

// What Node calls a pipe to a child is a socket pair; a FIFO is a real pipe.
const readers = {
  socket(lines: number, workers = 0) {
    const { child, done } = run('pipe', lines, workers);
    return { reader: child.stdout as Readable, done };
  },
  pipe(lines: number, workers = 0) {
    const path = join(tempDir(), 'fifo');
    execFileSync('mkfifo', [path]);
    const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    const { done } = run(openSync(path, 'w'), lines, workers);
    const reader = new Socket({ fd, writable: false });
    afterTest(() => reader.destroy());
    return { reader, done };
  },
};

function expectWholeAndInOrder(output: string, lines: number, workers: number): void {
  const byProcess = new Map<number, number[]>();
  for (const line of output.trimEnd().split('\n')) {
    const { pid, bytes } = JSON.parse(line);
    byProcess
      .set(pid, byProcess.get(pid) ?? [])
      .get(pid)
      ?.push(bytes);
  }
  expect([...byProcess.values()]).toEqual(Array(workers).fill([...Array(lines).keys()]));
}

describe.each(['socket', 'pipe'] as const)('stdout is a %s', (kind) => {
  test('a stalled reader costs counted lines, and the process still ends', async () => {
    const { code, dropped } = await readers[kind](FLOOD).done;
    expect(code).toBe(0);
    expect(dropped).toBeGreaterThan(0);
    expect(dropped).toBeLessThan(FLOOD);
  });

  test('when the reader has gone, every line counts as dropped', async () => {
    const { reader, done } = readers[kind](1000);
    reader.destroy();
    expect(await done).toEqual({ code: 0, dropped: 1000 });
  });

  test('the lines of three workers stay whole and in order', async () => {
    const { reader, done } = readers[kind](3000, 3);
    const [output] = await Promise.all([text(reader), done]);
    expectWholeAndInOrder(output, 3000, 3);
  });
});

describe('stdout is a file', () => {
  test('the lines of three workers stay whole and in order', async () => {
    const path = join(tempDir(), 'log');
    expect(await run(openSync(path, 'w'), 3000, 3).done).toEqual({ code: 0, dropped: 0 });
    expectWholeAndInOrder(readFileSync(path, 'utf8'), 3000, 3);
  });

  test('when it refuses writes, every line counts as dropped', async () => {
    const readOnly = openSync(join(tempDir(), 'log'), constants.O_RDONLY | constants.O_CREAT);
    expect(await run(readOnly, 1000).done).toEqual({ code: 0, dropped: 1000 });
  });
});

test('after a piped stdout has been opened, imports still follow symbolic links', () => {
  const dir = realpathSync(tempDir());
  writeFileSync(join(dir, 'real.cjs'), '');
  symlinkSync('real.cjs', join(dir, 'link.cjs'));
  const output = new URL('../../dist/telemetry/output.js', import.meta.url);
  const program = `(await import('${output}')).openStdout(); console.log(import.meta.resolve('./link.cjs'));`;
  writeFileSync(join(dir, 'main.mjs'), program);
  expect(String(execFileSync(process.execPath, [join(dir, 'main.mjs')]))).toMatch(/real\.cjs\n$/);
});
