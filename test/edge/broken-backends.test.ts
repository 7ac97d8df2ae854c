import { expect, test } from 'vitest';
import { send } from '../support/http.js';
import { head, lastRequest, OK, openWire, startRawBackend } from '../support/raw.js';
import { sharedProxy, untilIdle } from '../support/shared-proxy.js';

const serve = sharedProxy();
const ok = (...fields: string[]) => head('HTTP/1.1 200 OK', ...fields);

test.each([
  ['nothing', ''],
  ['another protocol', 'SSH-2.0-OpenSSH\r\n\r\n'],
  ['half a head', 'HTTP/1.1 200 OK\r\nContent-Le'],
  ['a status below 100', head('HTTP/1.1 099 Low', 'Content-Length: 0')],
  ['a status of four digits', head('HTTP/1.1 2000 High', 'Content-Length: 0')],
  ['two lengths', `${ok('Content-Length: 2', 'Content-Length: 3')}abc`],
  ['a tab after chunked', `${ok('Transfer-Encoding: chunked\t')}2\r\nok\r\n0\r\n\r\n`],
  ['a length and chunks', `${ok('Content-Length: 2', 'Transfer-Encoding: chunked')}0\r\n\r\n`],
  ['a negative length', ok('Content-Length: -1')],
  ['a space in a field name', ok('Bad Name: 1', 'Content-Length: 0')],
  ['a NUL in a value', ok('X-A: a\x00b', 'Content-Length: 0')],
  ['a head of 1 MB', ok(`X-Big: ${'b'.repeat(1_000_000)}`, 'Content-Length: 0')],
  ['a 101 that nobody asked for', head('HTTP/1.1 101 Switching', 'Connection: upgrade', 'Upgrade: other')],
  ['only an interim response', head('HTTP/1.1 103 Early Hints')],
])('a backend that sends %s costs one 502', async (_, text) => {
  const backend = await startRawBackend((wire, { line }) => wire.end(line.includes('/good') ? OK : text));
  const ringway = await serve({ upstreams: [backend.upstream] });
  const answer = await send(ringway.url);
  expect(answer.status).toBe(502);
  expect(answer.text).toMatch(/^Bad gateway: .*\n?$/);
  expect(answer.text).not.toMatch(/127\.0\.0\.1|\d{4}/);
  expect((await send(`${ringway.url}/good`)).text).toBe('ok');
  await untilIdle(ringway);
});

test('a control byte in the reason is not passed on', async () => {
  const backend = await startRawBackend(head('HTTP/1.1 200 O\x01K', 'Content-Length: 0'));
  const ringway = await serve({ upstreams: [backend.upstream] });
  const text = await openWire(ringway.port).write(lastRequest('GET /')).closed;
  expect(text).toMatch(/^HTTP\/1\.1 (200|502) [ -~]*\r\n/);
  await untilIdle(ringway);
});

test.each([
  ['closes within a length', `${ok('Content-Length: 10')}half`, 'end'],
  [
    'closes within a length, as it said it would',
    `${ok('Content-Length: 10', 'Connection: close')}half`,
    'end',
  ],
  ['closes between chunks', `${ok('Transfer-Encoding: chunked')}4\r\nhalf\r\n`, 'end'],
  [
    'closes between chunks, as it said it would',
    `${ok('Transfer-Encoding: chunked', 'Connection: close')}4\r\nhalf\r\n`,
    'end',
  ],
  ['resets between chunks', `${ok('Transfer-Encoding: chunked')}4\r\nhalf\r\n`, 'resetAndDestroy'],
  ['resets a body without a length', `${ok()}half`, 'resetAndDestroy'],
] as const)('the client sees a broken response when the backend %s', async (_, text, close) => {
  const backend = await startRawBackend(text);
  const ringway = await serve({ upstreams: [backend.upstream] });
  const wire = openWire(ringway.port).write(head('GET / HTTP/1.1', 'Host: a'));
  await wire.waitFor('half');
  backend.wires[0]?.socket[close]();
  expect(await wire.closed).toMatch(/half(\r\n)?$/);
  expect(backend.requests).toHaveLength(1);
  await untilIdle(ringway);
});

test('an HTTP/1.0 client, whose body ends with the connection, gets a reset for a cut body', async () => {
  const backend = await startRawBackend(`${ok('Transfer-Encoding: chunked')}4\r\nhalf\r\n`);
  const { port } = await serve({ upstreams: [backend.upstream] });
  const wire = openWire(port).write(head('GET / HTTP/1.0'));
  await wire.waitFor('half');
  backend.wires[0]?.end();
  await wire.closed;
  expect(wire.socket.errored).toMatchObject({ code: 'ECONNRESET' });
});

test('a bad chunk breaks the response', async () => {
  const backend = await startRawBackend(`${ok('Transfer-Encoding: chunked')}4\r\nhalf\r\n`);
  const ringway = await serve({ upstreams: [backend.upstream] });
  const wire = openWire(ringway.port).write(head('GET / HTTP/1.1', 'Host: a'));
  await wire.waitFor('half');
  backend.wires[0]?.write('zz\r\n');
  expect(await wire.closed).toMatch(/half\r\n$/);
  await untilIdle(ringway);
});

test.each([
  ['GET', OK],
  ['HEAD', ok('Content-Length: 2')],
])('bytes after the response to a %s never answer the next request', async (method, text) => {
  const backend = await startRawBackend((wire, { line }) => {
    wire.write(line.includes('/next') ? OK : `${text}${ok('Content-Length: 5')}stray`);
  });
  const { url } = await serve({ upstreams: [backend.upstream] });
  expect((await send(url, { method })).status).toBe(200);
  expect((await send(`${url}/next`)).text).toBe('ok');
});

test('an answer given before the upload has ended reaches the client', async () => {
  const backend = await startRawBackend(`${head('HTTP/1.1 413 Too Big', 'Content-Length: 4')}stop`);
  const ringway = await serve({ upstreams: [backend.upstream] });
  const wire = openWire(ringway.port).write(head('POST / HTTP/1.1', 'Host: a', 'Content-Length: 9000000'));
  expect(await wire.write('x'.repeat(100_000)).waitFor('stop')).toMatch(/^HTTP\/1\.1 413 Too Big/);
  await untilIdle(ringway);
});
