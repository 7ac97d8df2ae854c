import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { startBackend, startBackends } from '../support/backend.js';
import { ca, loopback } from '../support/certificates.js';
import { head, startRawBackend } from '../support/raw.js';
import { type Ringway, startRingway, until } from '../support/ringway.js';
import { sharedProxy } from '../support/shared-proxy.js';
import { BY_KEY, echo, upstreamsOf } from '../support/traffic.js';

const serve = sharedProxy(
  { tls: { cert: 'cert.pem', key: 'key.pem' } },
  { files: { 'cert.pem': loopback.cert, 'key.pem': loopback.key, 'ca.pem': ca } },
);

async function curl(ringway: Ringway, ...args: string[]): Promise<string> {
  const common = ['-q', '-sS', '--noproxy', '*', '--max-time', '20', '--cacert', 'ca.pem'];
  const options = { cwd: ringway.dir, maxBuffer: 2 ** 24 };
  return (await promisify(execFile)('curl', [...common, ...args, ringway.url], options)).stdout;
}

test.each([
  ['--http2', '2'],
  ['--http1.1', '1.1'],
])('curl %s sends and gets 4 MB over TLS', async (flag, version) => {
  const ringway = await serve({ upstreams: [(await startBackend('a', echo)).upstream] });
  const body = randomBytes(2_000_000).toString('hex');
  writeFileSync(join(ringway.dir, 'body'), body);
  const output = await curl(ringway, flag, '--data-binary', '@body', '-w', ' %{http_version}');
  expect(output.slice(body.length)).toBe(` ${version}`);
  expect(output.startsWith(body)).toBe(true);
});

test('curl --http2 without TLS is served over HTTP/1.1', async () => {
  const upstreams = [(await startBackend('a', echo)).upstream];
  const ringway = await startRingway({ upstreams }, { files: { 'ca.pem': ca } });
  expect(await curl(ringway, '--http2', '-d', 'hello', '-w', ' %{http_version}')).toBe('hello 1.1');
});

test('curl --http2 --head gets the length', async () => {
  const backend = await startRawBackend(head('HTTP/1.1 200 OK', 'Content-Length: 1234'));
  const output = await curl(await serve({ upstreams: [backend.upstream] }), '--http2', '--head');
  expect(output).toMatch(/^HTTP\/2 200.*content-length: 1234/s);
});

test.each([
  ['--http2', 92],
  ['--http1.1', 18],
])('curl %s fails on a body that was cut short', async (flag, code) => {
  const backend = await startRawBackend(
    `${head('HTTP/1.1 200 OK', 'Transfer-Encoding: chunked')}4\r\nhalf\r\n`,
  );
  const ringway = await serve({ upstreams: [backend.upstream] });
  const failed = expect(curl(ringway, flag)).rejects.toMatchObject({ code });
  await until(() => backend.requests.length === 1);
  // By the time it has answered a scrape, the proxy has read the first half and passed it on.
  await ringway.metrics();
  backend.wires[0]?.end();
  await failed;
});

test("curl's cookie jar keeps a session on its backend", async () => {
  const sticky = { secret: 'sixteen characters or more' };
  const ringway = await serve({ ...BY_KEY, sticky, upstreams: upstreamsOf(await startBackends(4)) });
  const served = new Set<string>();
  for (let count = 0; count < 6; count++)
    served.add(await curl(ringway, '--http2', '-b', 'jar', '-c', 'jar'));
  expect([...served]).toEqual([expect.stringMatching(/^b\d$/)]);
});
