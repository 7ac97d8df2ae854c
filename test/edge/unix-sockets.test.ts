import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createHttp2Server } from 'node:http2';
import { createServer as createNetServer } from 'node:net';
import { join } from 'node:path';
import { request } from 'undici';
import { describe, expect, test } from 'vitest';
import { Prober } from '../../src/health/probe.js';
import { createDispatcher } from '../../src/index.js';
import { poolOf, problemsOf } from '../config/support.js';
import { afterTest } from '../support/cleanup.js';
import { send } from '../support/http.js';
import { tempDir } from '../support/ringway.js';
import { sharedProxy } from '../support/shared-proxy.js';

const serve = sharedProxy();

async function listen(server) {
  const path = join(tempDir(), 'my app.sock');
  server.on('connection', (socket) => afterTest(() => socket.destroy()));
  afterTest(() => void server.close());
  await once(server.listen(path), 'listening');
  return `unix:${path}`;
}

describe.each([
  ['http1', createServer],
  ['h2', createHttp2Server],
])('with %s', (protocol, create) => {
  const start = () =>
    listen(create(({ headers }, response) => response.end(headers.host ?? headers[':authority'])));

  test('the proxy probes and reaches a socket, and passes over one that is missing', async () => {
    const missing = `unix:${tempDir()}/missing.sock`;
    const upstreams = [await start(), missing];
    const ringway = await serve({ protocol, healthCheck: { path: '/' }, upstreams });
    expect((await send(ringway.url, { headers: { host: 'app.test' } })).text).toBe('app.test');
    expect(await ringway.waitForLog(({ upstream }) => upstream === missing, 0)).toMatchObject({
      msg: 'backend down',
      why: expect.stringContaining('no such socket'),
    });
  });

  test('the dispatcher reaches a socket', async () => {
    const dispatcher = createDispatcher({ protocol, upstreams: [await start()] });
    afterTest(() => dispatcher.close());
    expect(await (await request('http://app/', { dispatcher })).body.text()).toBe('localhost');
  });

  test('a doubted backend passes if it answers, and fails if it only accepts', async () => {
    const { healthCheck } = poolOf(`protocol: ${protocol}\nupstreams: [a:1]`);
    const probe = (url: string) =>
      new Promise((resolve) => new Prober(healthCheck, {}).probe({ url }, resolve, true));
    expect(await probe(await start())).toMatchObject({ ok: true, detail: 'answered' });
    expect(await probe(await listen(createNetServer({ pauseOnConnect: true })))).toMatchObject({
      ok: false,
      timedOut: true,
    });
  });
});

test('a body may end with the connection', async () => {
  const server = createNetServer((socket) =>
    socket.once('data', () => socket.end('HTTP/1.0 200 OK\r\n\r\nok')),
  );
  const { url } = await serve({ upstreams: [await listen(server)] });
  expect((await send(url)).text).toBe('ok');
});

test.each([
  ['unix:/run/a.sock', 'unix:/run/a.sock', 'unix:/run/a.sock'],
  ['unix:///run/a.sock', 'unix:/run/a.sock', 'unix:/run/a.sock'],
  ['unix:3000', 'http://unix:3000', 'unix:3000'],
])('%s is the upstream %s with the id %s', (text, url, id) => {
  expect(poolOf(`upstreams: ["${text}"]`).upstreams[0]).toMatchObject({ url, id });
});

test.each([
  ['"unix:a.sock"', 'absolute path'],
  [`"unix:/${'a'.repeat(107)}"`, 'at most 107 bytes'],
  ['{ url: "unix:/a.sock", resolve: true }', 'no name to look up'],
])('the upstream %s is refused', (text, why) => {
  expect(problemsOf(`upstreams: [${text}]`)).toEqual([expect.stringContaining(why)]);
});
