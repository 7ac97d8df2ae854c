import { spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { afterTest } from '../support/cleanup.js';
import { tempDir, until } from '../support/ringway.js';

const PROGRAM = fileURLToPath(new URL('../telemetry/log-program.mjs', import.meta.url));

test('a terminal that is not read costs counted lines, and the process still ends', async () => {
  const [RESULT, CODE] = [join(tempDir(), 'dropped'), join(tempDir(), 'code')];
  // `script` gives the program a terminal, and stops reading it when its own output is not read.
  const command = 'test -t 1 && "$NODE" "$PROGRAM" 30000; echo $? >"$CODE"';
  const child = spawn('script', ['--quiet', '--command', command, '/dev/null'], {
    env: { ...process.env, SHELL: '/bin/sh', NODE: process.execPath, PROGRAM, RESULT, CODE },
  });
  afterTest(() => child.kill('SIGKILL'));
  expect(await until(() => readFileSync(CODE, 'utf8'))).toBe('0\n');
  expect(Number(readFileSync(RESULT, 'utf8'))).toBeGreaterThan(0);
});
