import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { send } from '../support/http.js';
import { startProgram } from '../support/programs.js';
import { startRingway, tempDir } from '../support/ringway.js';
import { untilHealth } from '../support/shared-proxy.js';

const APP = `
import os
def app(environ, start):
    body = environ['wsgi.input'].read()
    start('200 OK', [('X-Name', os.environ['NAME']), ('X-Client', environ.get('HTTP_X_FORWARDED_FOR', ''))])
    return [body]
`;

async function startGunicorn(id: string) {
  const cwd = tempDir();
  const url = `unix:${join(cwd, 'app.sock')}`;
  writeFileSync(join(cwd, 'app.py'), APP);
  const program = startProgram('gunicorn', ['--bind', url, 'app:app'], {
    cwd,
    env: { ...process.env, NAME: id },
  });
  await program.waitFor(/Booting worker/);
  return { program, upstream: { id, url } };
}

test('gunicorn serves on Unix sockets, and the keys of one that stops go to the other', async () => {
  const [a, b] = await Promise.all([startGunicorn('a'), startGunicorn('b')]);
  const ringway = await startRingway({
    hash: { key: 'path' },
    healthCheck: { path: '/', interval: '100ms', timeout: '10s' },
    upstreams: [a.upstream, b.upstream],
  });
  const body = 'x'.repeat(200_000);
  const names = async () => {
    const seen = new Set();
    for (let i = 0; i < 20; i++) {
      const { text, headers } = await send(`${ringway.url}/${i}`, { method: 'POST', body });
      expect([text.length, headers['x-client']]).toEqual([body.length, '127.0.0.1']);
      seen.add(headers['x-name']);
    }
    return [...seen].sort();
  };
  expect(await names()).toEqual(['a', 'b']);
  process.kill(a.program.pid, 'SIGTERM');
  await a.program.exited;
  expect(await names()).toEqual(['b']);
  await untilHealth(ringway, 'a', false);
});
