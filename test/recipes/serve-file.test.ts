import { expect, test } from 'vitest';
import { startBackend } from '../support/backend.js';
import { send } from '../support/http.js';
import { configText, runCli, startRingway } from '../support/ringway.js';

test('serve takes its file without a flag, as check does, ahead of ringway.yaml and RINGWAY_CONFIG', async () => {
  const [named, other] = [await startBackend('named'), await startBackend('other')];
  const ringway = await startRingway(
    { upstreams: [other.upstream] },
    {
      args: ['mine.yaml'],
      files: { 'mine.yaml': configText({ upstreams: [named.upstream] }) },
      env: { RINGWAY_CONFIG: 'ringway.yaml' },
    },
  );
  expect((await send(ringway.url)).text).toBe('named');
});

test.each([
  [['a.yaml', 'b.yaml'], 'serve takes one file'],
  [['a.yaml', '--config', 'b.yaml'], 'serve takes one file'],
  [['a.yaml', '--workers', '2'], '--workers cannot go with a.yaml'],
  [['--upstream', '127.0.0.1:1', '127.0.0.1:2'], 'unexpected "127.0.0.1:2": give a file, or --upstream'],
])('serve %j is refused', async (args, message) => {
  expect(await runCli(['serve', ...args])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(message),
  });
});
