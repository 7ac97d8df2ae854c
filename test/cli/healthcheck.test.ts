import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { startBackend } from '../support/backend.js';

const SCRIPT = fileURLToPath(new URL('../../dist/cli/healthcheck.js', import.meta.url));
const check = (listen: string) =>
  promisify(execFile)(process.execPath, [SCRIPT], { env: { RINGWAY_ADMIN_LISTEN: listen } });

test('the health check reads every spelling of the admin address', async () => {
  const { port, url, requests } = await startBackend('admin');
  const spellings = [`${port}`, ` *:${port} `, `0.0.0.0:${port}`, `${url}/`];
  for (const listen of spellings) await check(listen);
  expect(requests.map((request) => request.url)).toEqual(spellings.map(() => '/healthz'));
});

test('the health check fails with the cause', async () => {
  const { url } = await startBackend('admin', (_request, response) => response.writeHead(500).end());
  await expect(check(url)).rejects.toThrow('status 500');
  await expect(check('70000')).rejects.toThrow('the port must be');
});
