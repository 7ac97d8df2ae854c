import { randomBytes } from 'node:crypto';
import { METHODS } from 'node:http';
import { describe, expect, test } from 'vitest';
import { startBackend } from '../support/backend.js';
import { send } from '../support/http.js';
import {
  exchange,
  head,
  lastRequest,
  openWire,
  parseMessage,
  startRawBackend,
  utf8,
} from '../support/raw.js';
import { until } from '../support/ringway.js';
import { sharedProxy } from '../support/shared-proxy.js';
import { echo } from '../support/traffic.js';

const serve = sharedProxy();

async function beforeEcho() {
  const backend = await startBackend('echo', echo);
  return { backend, ...(await serve({ upstreams: [backend.upstream] })) };
}

async function beforeRaw() {
  const backend = await startRawBackend();
  return { backend, ...(await serve({ upstreams: [backend.upstream] })) };
}

describe('methods', () => {
  const methods = METHODS.filter((method) => method !== 'CONNECT');

  test('every method arrives, with its body', async () => {
    const { backend, url } = await beforeEcho();
    for (const method of methods) {
      const { status, text } = await send(url, { method, body: `${method} body` });
      const expected = method === 'HEAD' ? '' : `${method} body`;
      expect({ method, status, text }).toEqual({ method, status: 200, text: expected });
    }
    expect(backend.requests.map(({ method }) => method)).toEqual(methods);
  });

  test('a request without a body is not given one', async () => {
    const { backend, port } = await beforeRaw();
    for (const method of methods) await exchange(port, lastRequest(`${method} /`));
    expect(backend.requests).toHaveLength(methods.length);
    expect(backend.requests.flatMap((request) => request.values('transfer-encoding'))).toEqual([]);
    expect(backend.requests.find(({ line }) => line.startsWith('GET'))?.values('content-length')).toEqual([]);
  });

  test('Max-Forwards counts down for OPTIONS and TRACE only, and ends here at 0', async () => {
    const { backend, port } = await beforeRaw();
    for (const method of ['OPTIONS', 'TRACE', 'GET']) {
      for (const hops of [0, 3]) await exchange(port, lastRequest(`${method} /`, `Max-Forwards: ${hops}`));
    }
    expect(backend.requests.flatMap((request) => request.values('max-forwards'))).toEqual([
      '2',
      '2',
      '0',
      '3',
    ]);
  });

  test('CONNECT gets 405 and opens nothing', async () => {
    const other = await startRawBackend();
    const { backend, port } = await beforeRaw();
    const authority = `127.0.0.1:${other.port}`;
    const answer = await exchange(port, head(`CONNECT ${authority} HTTP/1.1`, `Host: ${authority}`));
    expect(answer.status).toBe(405);
    expect([...backend.wires, ...other.wires]).toEqual([]);
  });
});

describe('targets', () => {
  test.each([
    '/a/%2F/b',
    '//a//b',
    '/caf%E9',
    '/%',
    '/%zz?%zz',
    '/%00',
    '/a/../b/./c',
    '/%2e%2e/a',
    '/a\\b',
    '/a;b=c',
    '/a?',
    '/?a=1&a=2&b=+%20&&c',
    '/{a}|[b]^`"<c>',
    '/metrics',
    '/healthz',
    `/${'long'.repeat(4000)}`,
  ])('target %# arrives byte for byte', async (target) => {
    const { backend, port } = await beforeRaw();
    expect((await exchange(port, lastRequest(`GET ${target}`))).status).toBe(200);
    expect(backend.requests[0]?.line).toBe(`GET ${target} HTTP/1.1`);
  });

  test('OPTIONS * arrives', async () => {
    const { backend, port } = await beforeRaw();
    expect((await exchange(port, lastRequest('OPTIONS *'))).status).toBe(200);
    expect(backend.requests[0]?.line).toBe('OPTIONS * HTTP/1.1');
  });

  test.each([
    ['/a/../b?c=%E9', '/a/../b?c=%E9'],
    ['', '/'],
    ['?a=1', '/?a=1'],
  ])('an absolute target ending in "%s" names the Host, and is not dialled', async (rest, target) => {
    const other = await startRawBackend();
    const { backend, port } = await beforeRaw();
    expect((await exchange(port, lastRequest(`GET ${other.upstream.url}${rest}`))).status).toBe(200);
    expect(backend.requests[0]?.line).toBe(`GET ${target} HTTP/1.1`);
    expect(backend.requests[0]?.values('host')).toEqual([`127.0.0.1:${other.port}`]);
    expect(other.wires).toEqual([]);
  });

  test('neither a path that looks like an authority nor Host is dialled', async () => {
    const other = await startRawBackend();
    const { backend, url } = await beforeRaw();
    const host = `127.0.0.1:${other.port}`;
    for (const path of [`//${host}/`, `/\\${host}/`, `/@${host}/`])
      await send(url, { path, headers: { host } });
    expect(backend.requests).toHaveLength(3);
    expect(other.wires).toEqual([]);
  });
});

describe('fields', () => {
  test('names, order, repeats and bytes are kept', async () => {
    const fields = [
      'X-MiXed-cAsE: 1',
      'Accept: a',
      'X-Latin: caf\xe9',
      'Accept: b',
      `X-Utf8: ${utf8('日本語')}`,
      'User-Agent: one',
      'User-Agent: two',
      'X-Spaces: a  b\tc',
      'X-Empty: ',
      '__proto__: p',
      'constructor: c',
      'Content-Type: ;not a type',
      `Cookie: big=${'c'.repeat(20_000)}`,
    ];
    const { backend, port } = await beforeRaw();
    await exchange(port, lastRequest('POST /', ...fields, 'Content-Length: 0'));
    expect(backend.requests[0]?.fields.filter((field) => fields.includes(field))).toEqual(fields);
  });

  test('thousands of small fields all arrive or are refused, never cut short', async () => {
    const { backend, port } = await beforeRaw();
    const { status } = await exchange(port, lastRequest('GET /', ...Array(2500).fill('A: 1')));
    expect([status, backend.requests[0]?.values('a').length]).toBeOneOf([
      [200, 2500],
      [431, undefined],
    ]);
  });

  test('Host arrives, and only forwarding fields are added', async () => {
    const { backend, port } = await beforeRaw();
    await exchange(port, lastRequest('GET /'));
    expect(backend.requests[0]?.values('host')).toEqual(['app.test']);
    const names = backend.requests[0]?.fields.map((field) => field.split(':')[0]?.toLowerCase());
    expect(names?.filter((name) => name !== 'connection').sort()).toEqual([
      'host',
      'x-forwarded-for',
      'x-forwarded-host',
      'x-forwarded-proto',
      'x-request-id',
    ]);
  });

  test('hop-by-hop fields, and those that Connection names, are dropped', async () => {
    const { backend, port } = await beforeRaw();
    const fields = [
      'X-Early: hop',
      'Connection: X-Private , x-early',
      'X-Private: hop',
      'Keep-Alive: hop',
      'Proxy-Connection: hop',
      'TE: hop',
      'Upgrade: hop',
    ];
    await exchange(port, lastRequest('GET /', ...fields, 'X-Public: 1'));
    expect(backend.requests[0]?.fields.join('\n')).not.toMatch(/hop|x-private|close/i);
    expect(backend.requests[0]?.values('x-public')).toEqual(['1']);
  });

  test('Connection cannot remove Host, the framing or the forwarding fields', async () => {
    const { backend, port } = await beforeEcho();
    const connection = 'Connection: host, content-length, x-forwarded-for';
    const answer = await exchange(port, `${lastRequest('GET /', connection, 'Content-Length: 5')}hello`);
    expect(answer.rest).toContain('hello');
    expect(backend.requests[0]?.headers).toMatchObject({ host: 'app.test', 'x-forwarded-for': '127.0.0.1' });
  });
});

describe('bodies', () => {
  test.each(['{ "a" : 1 }', '{"broken', '{"__proto__":1}', ''])('JSON %j is not parsed', async (body) => {
    const { backend, url } = await beforeEcho();
    const answer = await send(url, { method: 'POST', headers: { 'content-type': 'application/json' }, body });
    expect(answer).toMatchObject({ status: 200, text: body });
    expect(backend.requests[0]?.headers['content-length']).toBe(String(body.length));
  });

  test.each([
    ['POST', {}],
    ['POST', { 'transfer-encoding': 'chunked' }],
    ['GET', { 'transfer-encoding': 'chunked' }],
    ['DELETE', { 'transfer-encoding': 'chunked' }],
  ])('8 MB go both ways: %s %j', async (method, headers) => {
    const { url } = await beforeEcho();
    const body = randomBytes(4_000_000).toString('hex');
    expect((await send(url, { method, headers, body })).text === body).toBe(true);
  });

  test('Expect: 100-continue gets one 100, then the answer', async () => {
    const { port } = await beforeEcho();
    const wire = openWire(port).write(lastRequest('PUT /', 'Expect: 100-continue', 'Content-Length: 5'));
    expect(parseMessage(await wire.waitFor('\r\n\r\n')).status).toBe(100);
    const answer = parseMessage(parseMessage(await wire.write('hello').closed).rest);
    expect(answer.status).toBe(200);
    expect(answer.rest).toContain('hello');
  });

  test('Upgrade: h2c on a POST is served as an ordinary request', async () => {
    const { backend, url } = await beforeEcho();
    const upgrade = { connection: 'Upgrade, HTTP2-Settings', upgrade: 'h2c', 'http2-settings': 'AAMAAABk' };
    const body = 'x'.repeat(200_000);
    for (const framing of [{}, { 'transfer-encoding': 'chunked' }]) {
      const answer = await send(url, { method: 'POST', headers: { ...upgrade, ...framing }, body });
      expect([answer.status, answer.text.length]).toEqual([200, body.length]);
    }
    expect(backend.requests.flatMap(({ rawHeaders }) => rawHeaders).join()).not.toMatch(
      /h2c|http2-settings/i,
    );
  });

  test('request trailers arrive', async () => {
    const backend = await startBackend('a', (request, response) => {
      request.resume().on('end', () => response.end(JSON.stringify(request.rawTrailers)));
    });
    const { port } = await serve({ upstreams: [backend.upstream] });
    const start = lastRequest('POST /', 'Transfer-Encoding: chunked', 'Trailer: X-Sum');
    const answer = await exchange(port, `${start}5\r\nhello\r\n0\r\nX-Sum: abc\r\n\r\n`);
    expect(answer.rest).toBe('["X-Sum","abc"]');
  });
});

describe('connections', () => {
  test('HTTP/1.0 without Host gets an answer that is not chunked', async () => {
    const { backend, port } = await beforeEcho();
    const answer = await exchange(port, `${head('POST /old HTTP/1.0', 'Content-Length: 5')}hello`);
    expect(answer).toMatchObject({ status: 200, rest: 'hello' });
    expect(answer.values('transfer-encoding')).toEqual([]);
    expect(backend.requests[0]?.headers.host).toBeTruthy();
  });

  test('HTTP/1.0 keep-alive is honoured', async () => {
    const { backend, port } = await beforeRaw();
    const wire = openWire(port).write(head('GET /1 HTTP/1.0', 'Connection: keep-alive'));
    await wire.waitFor('\r\n\r\nok');
    await wire.write(head('GET /2 HTTP/1.0')).closed;
    expect(backend.requests).toHaveLength(2);
  });

  test('pipelined requests are answered in order', async () => {
    let answerFirst = () => {};
    const backend = await startBackend('a', (request, response) => {
      const answer = () => response.end(`<${request.url}>`);
      if (request.url === '/1') answerFirst = answer;
      else answer();
    });
    const ringway = await serve({ upstreams: [backend.upstream] });
    const first = head('GET /1 HTTP/1.1', 'Host: a');
    const second = `${head('POST /2 HTTP/1.1', 'Host: a', 'Content-Length: 2')}hi`;
    const answers = exchange(ringway.port, first + second + lastRequest('GET /3'));
    await until(() => backend.requests.some(({ url }) => url === '/1'));
    // A whole request from another client gives the later two the time to overtake, if they can.
    await exchange(ringway.port, lastRequest('GET /other'));
    answerFirst();
    expect((await answers).rest.match(/<.*?>/g)).toEqual(['</1>', '</2>', '</3>']);
  });

  test('one backend connection serves clients that each close theirs', async () => {
    const { backend, port } = await beforeRaw();
    for (let count = 0; count < 10; count++) await exchange(port, lastRequest('GET /'));
    await until(() => backend.requests.length === 10);
    expect(backend.wires.length).toBeLessThanOrEqual(2);
  });
});

describe('requests that two servers could read differently', () => {
  const post = (...fields: string[]) => `${lastRequest('POST /', ...fields)}0\r\n\r\n`;

  test.each([
    ['two Host fields', lastRequest('GET /', 'Host: other.test')],
    ['no Host', head('GET / HTTP/1.1', 'Connection: close')],
    ['a Host that is no host', head('GET / HTTP/1.1', 'Host: a b/c', 'Connection: close')],
    ['a length and chunks', post('Content-Length: 5', 'Transfer-Encoding: chunked')],
    ['two lengths', post('Content-Length: 5', 'Content-Length: 4')],
    ['a signed length', post('Content-Length: +5')],
    ['a last coding other than chunked', post('Transfer-Encoding: chunked, gzip')],
    ['chunks in HTTP/1.0', `${head('POST / HTTP/1.0', 'Transfer-Encoding: chunked')}0\r\n\r\n`],
    ['a space before the colon', post('Content-Length : 5')],
    ['a folded field', lastRequest('GET /', 'X-A: 1', ' 2')],
    ['a bare line feed', lastRequest('GET /', 'X-A: 1\nX-B: 2')],
    ['a NUL in a value', lastRequest('GET /', 'X-A: 1\x002')],
    ['an asterisk without OPTIONS', lastRequest('GET *')],
    ['no HTTP at all', '\x16\x03\x01 hello\r\n\r\n'],
  ])('%s gets 400', async (_, text) => {
    const { backend, port } = await beforeRaw();
    expect((await exchange(port, text)).status).toBe(400);
    expect(backend.requests).toEqual([]);
  });

  test('a transfer coding that would be lost is refused', async () => {
    const { backend, port } = await beforeRaw();
    expect((await exchange(port, post('Transfer-Encoding: gzip, chunked'))).status).toBeOneOf([400, 501]);
    expect(backend.requests).toEqual([]);
  });
});
