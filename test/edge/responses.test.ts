import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { send } from '../support/http.js';
import {
  exchange,
  head,
  lastRequest,
  OK,
  openWire,
  parseMessage,
  startRawBackend,
  utf8,
  type Wire,
} from '../support/raw.js';
import { until } from '../support/ringway.js';
import { sharedProxy, untilIdle } from '../support/shared-proxy.js';

const serve = sharedProxy();

/** What a client gets when the backend answers `text`. */
async function relay(text: Parameters<typeof startRawBackend>[0], request = lastRequest('GET /')) {
  const backend = await startRawBackend(text);
  const ringway = await serve({ upstreams: [backend.upstream] });
  return { backend, ringway, ...(await exchange(ringway.port, request)) };
}

const CHUNKED = 'Transfer-Encoding: chunked';

describe('the head', () => {
  test.each(['200 Fine, Thanks', '200 ', '299 Custom', '404 Nope', '421 Misdirected', '503 Busy', '999 Odd'])(
    'status line "%s" is relayed after one call',
    async (status) => {
      const { line, rest, backend } = await relay(`${head(`HTTP/1.1 ${status}`, 'Content-Length: 2')}hi`);
      expect({ line, rest }).toEqual({ line: `HTTP/1.1 ${status}`, rest: 'hi' });
      expect(backend.requests).toHaveLength(1);
    },
  );

  test.each(['Tr\xe8s bien', utf8('Très bien ✓')])('reason %j keeps its bytes', async (reason) => {
    const { line } = await relay(head(`HTTP/1.1 200 ${reason}`, 'Content-Length: 0'));
    expect(line).toBe(`HTTP/1.1 200 ${reason}`);
  });

  test('names, order, repeats and bytes are kept', async () => {
    const sent = [
      'Set-Cookie: a=1; Expires=Wed, 21 Oct 2099 07:28:00 GMT',
      'X-MiXed-cAsE: caf\xe9',
      'Set-Cookie: b=2',
      'Set-Cookie: a=3',
      'Date: Tue, 15 Nov 1994 08:12:31 GMT',
      'X-Empty: ',
      '__proto__: p',
      `X-Big: ${'b'.repeat(30_000)}`,
    ];
    const { fields, values } = await relay(`${head('HTTP/1.1 200 OK', ...sent, 'Content-Length: 2')}hi`);
    expect(fields.filter((field) => sent.includes(field))).toEqual(sent);
    expect(values('date')).toHaveLength(1);
    expect(values('content-type')).toEqual([]);
  });

  test.each([utf8('résumé 日本.pdf'), 'r\xe9sum\xe9.pdf'])(
    'the file name %j after Content-Length keeps its bytes',
    async (name) => {
      const field = `Content-Disposition: attachment; filename="${name}"`;
      expect((await relay(`${head('HTTP/1.1 200 OK', 'Content-Length: 2', field)}hi`)).fields).toContain(
        field,
      );
    },
  );

  test('a head sent ahead of its body keeps its bytes', async () => {
    const backend = await startRawBackend(head('HTTP/1.1 200 OK', 'X-Latin: caf\xe9', CHUNKED));
    const { port } = await serve({ upstreams: [backend.upstream] });
    const text = await openWire(port).write(lastRequest('GET /')).waitFor('\r\n\r\n');
    expect(parseMessage(text).values('x-latin')).toEqual(['caf\xe9']);
  });

  test('hop-by-hop fields, and those that Connection names, are dropped', async () => {
    const hops = ['X-Early: hop', 'Connection: x-private, X-Early', 'X-Private: hop', 'Keep-Alive: hop=1'];
    const more = ['Proxy-Connection: hop', 'Upgrade: hop', 'X-Public: 1', 'Content-Length: 0'];
    const { fields } = await relay(head('HTTP/1.1 200 OK', ...hops, ...more));
    expect(fields.join('\n')).not.toMatch(/hop|x-private/i);
    expect(fields).toContain('X-Public: 1');
  });

  test('a redirect is neither followed nor rewritten', async () => {
    const { status, values, backend } = await relay(
      head('HTTP/1.1 302 Found', 'Location: /else/../where', 'Content-Length: 0'),
    );
    expect([status, values('location'), backend.requests.length]).toEqual([302, ['/else/../where'], 1]);
  });
});

describe('responses without a body', () => {
  test.each([
    ['HEAD', '200 OK', ['Content-Length: 1234'], ['1234']],
    ['HEAD', '200 OK', [CHUNKED], []],
    ['GET', '304 Not Modified', ['Content-Length: 5'], ['5']],
    ['GET', '304 Not Modified', ['Trailer: X-Sum'], []],
    ['GET', '204 No Content', [], []],
  ])('%s answered %s %j ends at once, and the connection goes on', async (method, status, fields, length) => {
    const backend = await startRawBackend((wire, { line }) => {
      wire.write(line.includes('/next') ? OK : head(`HTTP/1.1 ${status}`, ...fields));
    });
    const ringway = await serve({ upstreams: [backend.upstream] });
    const wire = openWire(ringway.port).write(head(`${method} / HTTP/1.1`, 'Host: a'));
    await wire.waitFor('\r\n\r\n');
    const first = parseMessage(await wire.write(lastRequest('GET /next')).closed);
    expect([first.line, first.values('content-length')]).toEqual([`HTTP/1.1 ${status}`, length]);
    expect(parseMessage(first.rest)).toMatchObject({ status: 200, rest: 'ok' });
    await untilIdle(ringway);
  });
});

describe('bodies', () => {
  test('a compressed body stays compressed', async () => {
    const body = gzipSync('hello '.repeat(100)).toString('latin1');
    const fields = ['Content-Encoding: gzip', `Content-Length: ${body.length}`];
    const { rest, values } = await relay(head('HTTP/1.1 200 OK', ...fields) + body);
    expect([rest, values('content-encoding')]).toEqual([body, ['gzip']]);
  });

  test('a range is asked of the backend and relayed', async () => {
    const { status, rest, values, backend } = await relay(
      `${head('HTTP/1.1 206 Partial Content', 'Content-Range: bytes 2-4/10', 'Content-Length: 3')}234`,
      lastRequest('GET /', 'Range: bytes=2-4'),
    );
    expect(backend.requests[0]?.values('range')).toEqual(['bytes=2-4']);
    expect([status, rest, values('content-range')]).toEqual([206, '234', ['bytes 2-4/10']]);
  });

  test('a body that ends with the connection arrives whole', async () => {
    const backend = await startRawBackend((wire) => wire.end(`${head('HTTP/1.0 200 OK')}to the end`));
    const { url } = await serve({ upstreams: [backend.upstream] });
    expect(await send(url)).toMatchObject({ status: 200, text: 'to the end' });
  });

  const trailed = (...fields: string[]) =>
    `${head('HTTP/1.1 200 OK', CHUNKED, ...fields)}2\r\nhi\r\n0\r\nX-Sum: caf\xe9\r\nX-Sum: 2\r\n\r\n`;

  test.each([[['Trailer: X-Sum']], [[]]])('trailers arrive, announced by %j', async (fields) => {
    expect((await relay(trailed(...fields))).rest).toBe('2\r\nhi\r\n0\r\nX-Sum: caf\xe9\r\nX-Sum: 2\r\n\r\n');
  });

  test('an HTTP/1.0 client gets the body without chunks or trailers', async () => {
    const answer = await relay(trailed('Trailer: X-Sum'), head('GET / HTTP/1.0'));
    expect(answer).toMatchObject({ status: 200, rest: 'hi' });
  });

  test('a Trailer field on a response with a length does no harm', async () => {
    const answer = await relay(`${head('HTTP/1.1 200 OK', 'Trailer: X-Sum', 'Content-Length: 2')}hi`);
    expect(answer).toMatchObject({ status: 200, rest: 'hi' });
  });
});

describe('interim responses', () => {
  const HINTS = head('HTTP/1.1 103 Early Hints', 'Link: </a.css>; rel=preload', 'Link: odd', 'X-Hint: 1');

  test('103 arrives with its fields before the backend has answered', async () => {
    const backend = await startRawBackend(HINTS);
    const { port } = await serve({ upstreams: [backend.upstream] });
    const wire = openWire(port).write(lastRequest('GET /'));
    const hints = parseMessage(await wire.waitFor('\r\n\r\n'));
    expect(hints.status).toBe(103);
    expect(hints.fields).toEqual(parseMessage(HINTS).fields);
    backend.wires[0]?.write(OK);
    expect(parseMessage(parseMessage(await wire.closed).rest)).toMatchObject({ status: 200, rest: 'ok' });
  });

  test('several arrive in order, unknown ones too', async () => {
    const { line, rest } = await relay(
      head('HTTP/1.1 102 Processing') + head('HTTP/1.1 199 New') + HINTS + OK,
    );
    expect(`${line}${rest}`.match(/(?<=HTTP\/1\.1 )\d+/g)).toEqual(['102', '199', '103', '200']);
  });

  test.each(['GET', 'POST'])('a 100 that nobody asked for does not break a %s', async (method) => {
    const backend = await startRawBackend(head('HTTP/1.1 100 Continue') + OK);
    const { url } = await serve({ upstreams: [backend.upstream] });
    expect(await send(url, { method })).toMatchObject({ status: 200, text: 'ok' });
    expect(backend.requests).toHaveLength(1);
  });

  test('an HTTP/1.0 client gets none', async () => {
    expect(await relay(HINTS + OK, head('GET / HTTP/1.0'))).toMatchObject({ status: 200, rest: 'ok' });
  });

  test('one for a pipelined request does not cut into the response before it', async () => {
    let held: Wire | undefined;
    const backend = await startRawBackend((wire, { line }) => {
      if (line.startsWith('GET / ')) held = wire;
      else wire.write(HINTS + OK);
    });
    const ringway = await serve({ upstreams: [backend.upstream] });
    const answers = exchange(ringway.port, head('GET / HTTP/1.1', 'Host: a') + lastRequest('GET /second'));
    const firstWire = await until(() => held);
    // A whole request from another client gives the second one the time to overtake, if it can.
    await exchange(ringway.port, lastRequest('GET /other'));
    firstWire.write(OK);
    const first = await answers;
    expect(first.status).toBe(200);
    expect(first.rest).toMatch(/^okHTTP.*\r\n\r\nok$/s);
  });
});
