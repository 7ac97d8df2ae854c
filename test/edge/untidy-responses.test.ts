import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { send } from '../support/http.js';
import { exchange, head, lastRequest, startRawBackend } from '../support/raw.js';
import { sharedProxy, untilHealth, untilMetric } from '../support/shared-proxy.js';

const serve = sharedProxy();
const ok = (...fields: string[]) => `${head('HTTP/1.1 200 OK', ...fields)}ok`;
const BARE = 'HTTP/1.1 200 OK\nX-Build: 7\nContent-Length: 2\n\nok';

// `OPTIONS *` takes the other of the two HTTP/1 transports.
describe.each(['GET /', 'OPTIONS *'])('the response to %s', (line) => {
  test.each([
    ['bare line feeds', BARE],
    ['mixed line ends', 'HTTP/1.1 200 OK\r\nX-Build: 7\nContent-Length: 2\r\n\nok'],
    ['one length twice', ok('Content-Length: 2', 'X-Build: 7', 'Content-Length: 2')],
    ['one length as a list', ok('Content-Length: 2, 2', 'X-Build: 7')],
    ['a space before a colon', ok('X-Build : 7', 'Content-Length : 2')],
    ['a folded field', ok('X-Build:', ' 7', 'Content-Length: 2')],
    ['two spaces in its status line', `${head('HTTP/1.1  200 OK', 'X-Build: 7', 'Content-Length: 2')}ok`],
    ['a tidy 100 and then bare line feeds', head('HTTP/1.1 100 Continue') + BARE],
    ['an untidy 100 too', `HTTP/1.1 100 Continue\n\n${BARE}`],
  ])('is relayed tidy when it has %s', async (_, text) => {
    const backend = await startRawBackend(text);
    const { port } = await serve({ upstreams: [backend.upstream] });
    const answer = await exchange(port, lastRequest(line));
    expect([answer.line, answer.rest]).toEqual(['HTTP/1.1 200 OK', 'ok']);
    expect(answer.fields).toContain('X-Build: 7');
    expect(answer.values('content-length')).toEqual(['2']);
  });

  test.each([
    [ok('Content-Length: 2', 'Content-Length: 3'), 'it has two Content-Length values that differ'],
    [
      ok('Content-Length: 2', 'Transfer-Encoding: chunked'),
      'it has both Content-Length and Transfer-Encoding',
    ],
    [ok('Content-Length: +2'), 'its Content-Length is not a length'],
    [ok('X-A : 1', ' Content-Length: 2'), 'a folded line leaves its framing in doubt'],
    [ok('X-A: 1\rContent-Length: 2'), 'a field has a control character'],
    ['SSH-2.0-OpenSSH\r\n', 'it is not HTTP/1'],
  ])('gets 502 for %j, with the cause in the log', async (text, why) => {
    const backend = await startRawBackend(text, line);
    const ringway = await serve({ upstreams: [backend.upstream] });
    const { status, rest } = await exchange(ringway.port, lastRequest(line));
    expect([status, rest]).toEqual([502, 'Bad gateway: the backend sent an invalid response\n']);
    expect(await ringway.waitForLog('invalid response')).toMatchObject({ upstream: line, why });
    await backend.wires[0]?.closed;
  });

  test('is the same wherever its bytes are split', async () => {
    const text = `${head('HTTP/1.1 100 Continue')}HTTP/1.1 200 OK\r\nContent-Length: 2\r\nX-Build : 7\n\nok`;
    let at = 0;
    const backend = await startRawBackend(async (wire) => {
      wire.write(text.slice(0, at));
      // Nothing shows when the proxy has read a part; the pause makes it likely.
      await sleep(3);
      wire.write(text.slice(at));
    });
    const { port } = await serve({ upstreams: [backend.upstream] });
    for (at = 1; at < text.length; at++) {
      const answer = await exchange(port, lastRequest(line));
      expect([at, answer.status, answer.values('x-build'), answer.rest]).toEqual([at, 200, ['7'], 'ok']);
    }
  });
});

test('ten untidy responses leave the backend up, and share a connection', async () => {
  const backend = await startRawBackend(BARE);
  const ringway = await serve({ passiveHealth: { maxEjected: '100%' }, upstreams: [backend.upstream] });
  for (let i = 0; i < 10; i++) expect((await send(ringway.url)).text).toBe('ok');
  await untilMetric(ringway, 'ringway_upstream_failures_total', 0);
  await untilHealth(ringway, 'raw', true);
  expect(backend.wires).toHaveLength(1);
});

test('a probe takes an untidy answer', async () => {
  const backend = await startRawBackend(BARE);
  const ringway = await serve({ healthCheck: { path: '/' }, upstreams: [backend.upstream] });
  expect((await send(ringway.url)).text).toBe('ok');
});

test('a large body that ends with the connection follows an untidy head', async () => {
  const body = 'x'.repeat(3_000_000);
  const backend = await startRawBackend((wire) => wire.end(`HTTP/1.0 200 OK\nServer: old\n\n${body}`));
  const { url } = await serve({ upstreams: [backend.upstream] });
  expect((await send(url)).text.length).toBe(body.length);
});

test('an untidy 101 opens the tunnel, with the bytes behind it', async () => {
  const backend = await startRawBackend((wire) =>
    wire.end('HTTP/1.1 101 Go\nConnection: Upgrade\nUpgrade: a\n\nhello'),
  );
  const { port } = await serve({ upstreams: [backend.upstream] });
  const answer = await exchange(port, head('GET / HTTP/1.1', 'Host: a', 'Connection: Upgrade', 'Upgrade: a'));
  expect([answer.status, answer.rest]).toEqual([101, 'hello']);
});

test('a 426 keeps its Upgrade', async () => {
  const backend = await startRawBackend(
    head('HTTP/1.1 426 Upgrade Required', 'Upgrade: websocket', 'Connection: Upgrade', 'Content-Length: 0'),
  );
  const { port } = await serve({ upstreams: [backend.upstream] });
  const answer = await exchange(port, lastRequest('GET /'));
  expect([answer.values('upgrade'), answer.values('connection')]).toEqual([
    ['websocket'],
    ['Upgrade, close'],
  ]);
});
