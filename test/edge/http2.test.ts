import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { type ClientHttp2Session, connect, constants, type OutgoingHttpHeaders } from 'node:http2';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { startBackend, startBackends } from '../support/backend.js';
import { ca, loopback } from '../support/certificates.js';
import { afterTest } from '../support/cleanup.js';
import { head, OK, startRawBackend, utf8 } from '../support/raw.js';
import { until } from '../support/ringway.js';
import { sharedProxy, untilIdle, untilMetric } from '../support/shared-proxy.js';
import { echo, makeKeys, ringOf, upstreamsOf } from '../support/traffic.js';

const serve = sharedProxy(
  { tls: { cert: 'cert.pem', key: 'key.pem' } },
  { files: { 'cert.pem': loopback.cert, 'key.pem': loopback.key } },
);

async function open(backends: { upstream: object }[], config: object = {}) {
  const ringway = await serve({ ...config, upstreams: upstreamsOf(backends) });
  const session = connect(`https://127.0.0.1:${ringway.port}`, { ca, maxSendHeaderBlockLength: 2 ** 20 });
  afterTest(() => session.destroy());
  await once(session, 'connect');
  return { ringway, session };
}

async function call(session: ClientHttp2Session, fields: OutgoingHttpHeaders = {}, body?: string) {
  const stream = session.request(fields, { endStream: body === undefined });
  if (body !== undefined) stream.end(body);
  const [headers] = await once(stream, 'response');
  return { status: headers[':status'], headers, text: await text(stream) };
}

const CHUNKED = head('HTTP/1.1 200 OK', 'Transfer-Encoding: chunked');

test('a request becomes HTTP/1.1, with its authority as Host and no body', async () => {
  const backend = await startRawBackend();
  const { session } = await open([backend]);
  const answer = await call(session, {
    ':path': '//caf%E9?a',
    ':authority': 'shop.example',
    'x-a': 'caf\xe9',
  });
  expect(answer).toMatchObject({ status: 200, text: 'ok' });
  const [seen] = backend.requests;
  expect(seen?.line).toBe('GET //caf%E9?a HTTP/1.1');
  const names = ['host', 'x-forwarded-proto', 'x-a', 'transfer-encoding', 'content-length', ':path'];
  expect(names.map((name) => seen?.values(name))).toEqual([
    ['shop.example'],
    ['https'],
    ['caf\xe9'],
    [],
    [],
    [],
  ]);
});

test('split cookies are joined, for the key and for the backend', async () => {
  const backends = await startBackends(4);
  const { session } = await open(backends, { hash: { key: 'cookie:sid' } });
  const ring = ringOf(backends);
  for (const key of makeKeys(12)) {
    expect((await call(session, { cookie: ['a=1', `sid=${key}`, 'z=2'] })).text).toBe(ring.owner(key));
  }
  const { rawHeaders } = backends.flatMap(({ requests }) => requests)[0] ?? {};
  expect(rawHeaders).toContainEqual(expect.stringMatching(/^a=1; sid=key-\d+; z=2$/));
});

test('a large cookie, and 200 small ones, arrive', async () => {
  const backend = await startBackend('a');
  const { session } = await open([backend]);
  const cookies = [[`big=${'c'.repeat(40_000)}`], makeKeys(200).map((name) => `${name}=1`)];
  for (const cookie of cookies) await call(session, { cookie });
  expect(backend.requests.map(({ headers }) => headers.cookie)).toEqual(
    cookies.map((each) => each.join('; ')),
  );
});

test.each(['POST', 'GET', 'DELETE'])('the body of a %s without a length arrives', async (method) => {
  const { session } = await open([await startBackend('a', echo)]);
  const body = randomBytes(500_000).toString('hex');
  expect((await call(session, { ':method': method }, body)).text === body).toBe(true);
});

test('100 streams on one connection each get their own answer', async () => {
  const { session, ringway } = await open([await startBackend('a', echo)]);
  const answers = await Promise.all(makeKeys(100).map((body) => call(session, { ':method': 'POST' }, body)));
  expect(answers.map((answer) => answer.text)).toEqual(makeKeys(100));
  await untilIdle(ringway);
});

test('response fields are made fit for HTTP/2 and keep their bytes', async () => {
  const name = `attachment; filename="${utf8('é日')}"`;
  const hops = [
    'Connection: keep-alive',
    'Keep-Alive: timeout=5',
    'Upgrade: h2',
    'HTTP2-Settings: a',
    'TE: x',
  ];
  const repeats = ['Set-Cookie: a=1', 'Set-Cookie: b=2', 'ETag: "1"', 'ETag: "1"', '__proto__: p'];
  const fields = [...hops, ...repeats, 'Content-Length: 2', `Content-Disposition: ${name}`];
  const { session } = await open([await startRawBackend(`${head('HTTP/1.1 200 Fine', ...fields)}hi`)]);
  expect(await call(session)).toMatchObject({
    status: 200,
    text: 'hi',
    headers: { 'set-cookie': ['a=1', 'b=2'], 'content-disposition': name },
  });
});

test.each([
  ['HEAD', 200, '1234'],
  ['GET', 304, '5'],
  ['GET', 204, undefined],
])('%s answered %i ends at once', async (method, status, length) => {
  const fields = length ? [`Content-Length: ${length}`] : [];
  const { session, ringway } = await open([await startRawBackend(head(`HTTP/1.1 ${status} X`, ...fields))]);
  const answer = await call(session, { ':method': method });
  expect([answer.status, answer.headers['content-length'], answer.text]).toEqual([status, length, '']);
  await untilIdle(ringway);
});

test('a status that HTTP/2 cannot carry is a 502', async () => {
  const { session } = await open([await startRawBackend(head('HTTP/1.1 999 Odd', 'Content-Length: 0'))]);
  expect((await call(session)).status).toBe(502);
});

test('early hints, a head ahead of its body, and trailers arrive', async () => {
  const backend = await startRawBackend(head('HTTP/1.1 103 Early Hints', 'Link: </a.css>') + CHUNKED);
  const stream = (await open([backend])).session.request();
  const [[hints]] = await Promise.all([once(stream, 'headers'), once(stream, 'response')]);
  expect(hints).toMatchObject({ ':status': 103, link: '</a.css>' });
  backend.wires[0]?.write('2\r\nhi\r\n0\r\nX-Sum: abc\r\n\r\n');
  const [[trailers], body] = await Promise.all([once(stream, 'trailers'), text(stream)]);
  expect([body, trailers['x-sum']]).toEqual(['hi', 'abc']);
});

test('Expect: 100-continue gets its 100', async () => {
  const { session } = await open([await startBackend('a', echo)]);
  const stream = session.request({ ':method': 'PUT', expect: '100-continue' });
  await once(stream, 'continue');
  expect(await text(stream.end('hello'))).toBe('hello');
});

test('a body cut short resets its stream, and the connection goes on', async () => {
  const backend = await startRawBackend((wire, { line }) => {
    wire.write(line.includes('/next') ? OK : `${CHUNKED}4\r\nhalf\r\n`);
  });
  const { session } = await open([backend]);
  const stream = session.request().on('error', () => {});
  await once(stream, 'data');
  backend.wires[0]?.end();
  await until(() => stream.closed);
  expect(stream.rstCode).not.toBe(constants.NGHTTP2_NO_ERROR);
  expect((await call(session, { ':path': '/next' })).text).toBe('ok');
});

test.each([
  ['GET', 'stream'],
  ['POST', 'stream'],
  ['GET', 'session'],
  ['POST', 'session'],
])('a %s whose %s is dropped ends upstream, and never looks whole', async (method, dropped) => {
  const backend = await startRawBackend('');
  const { session, ringway } = await open([backend]);
  const abort = new AbortController();
  const stream = session.request({ ':method': method }, { signal: abort.signal }).on('error', () => {});
  if (method === 'POST') stream.write('part');
  await until(() => backend.requests.length === 1);
  if (dropped === 'stream') abort.abort();
  else session.destroy();
  expect(await backend.wires[0]?.closed).not.toMatch(/\r\n0\r\n\r\n$/);
  await untilIdle(ringway);
  await untilMetric(ringway, 'ringway_upstream_failures_total', 0);
});

test("Ringway's own answers arrive", async () => {
  const backend = await startBackend('a');
  const { session } = await open([backend], { limits: { bodySize: 10 } });
  expect((await call(session, { ':method': 'POST' }, 'x'.repeat(11))).status).toBe(413);
  expect((await call(session, { ':authority': 'a.test', host: 'b.test' })).status).toBe(400);
  const tunnel = { ':method': 'CONNECT', ':authority': `127.0.0.1:${backend.port}` };
  expect((await call(session, tunnel)).status).toBe(405);
  await backend.stop();
  expect((await call(session)).status).toBe(502);
});

test('an idle connection is closed after keepAlive, but not one that waits for an answer', async () => {
  const backend = await startBackend('a', (_, response) => void setTimeout(() => response.end('late'), 1200));
  const { session } = await open([backend], { limits: { keepAlive: '500ms' } });
  expect((await call(session)).text).toBe('late');
  await until(() => session.closed || session.destroyed);
});

test('a stream that is not read is cut after timeouts.idle', async () => {
  const backend = await startBackend('a', (_, response) => response.end(Buffer.alloc(2 ** 24)));
  const { session, ringway } = await open([backend], { timeouts: { idle: '300ms' } });
  await once(
    session.request().on('error', () => {}),
    'response',
  );
  await untilIdle(ringway);
});

test('request trailers arrive', async () => {
  const backend = await startBackend('a', (request, response) => {
    request.resume().on('end', () => response.end(request.trailers['x-sum']));
  });
  const { session } = await open([backend]);
  const stream = session.request({ ':method': 'POST', trailer: 'x-sum' }, { waitForTrailers: true });
  stream.on('wantTrailers', () => stream.sendTrailers({ 'x-sum': 'abc' }));
  expect(await text(stream.end('hello'))).toBe('abc');
});

test('a 205 that states a length arrives', async () => {
  const backend = await startRawBackend(`${head('HTTP/1.1 205 Reset Content', 'Content-Length: 2')}ok`);
  const { session } = await open([backend]);
  const { status, headers, text } = await call(session);
  expect([status, headers['content-length'], text]).toEqual([205, undefined, '']);
});
