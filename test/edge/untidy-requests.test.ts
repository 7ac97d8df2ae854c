import { once } from 'node:events';
import { connect as connectHttp2 } from 'node:http2';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect as connectTls } from 'node:tls';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ca, loopback } from '../support/certificates.js';
import { afterTest } from '../support/cleanup.js';
import {
  exchange,
  head,
  lastRequest,
  OK,
  openWire,
  parseMessage,
  startRawBackend,
  utf8,
  Wire,
} from '../support/raw.js';
import { startRingway, until } from '../support/ringway.js';
import { sharedProxy } from '../support/shared-proxy.js';

const serve = sharedProxy();
const request = (line: string, ...fields: string[]) => head(`${line} HTTP/1.1`, 'Host: a', ...fields);
const H2C = ['Connection: Upgrade', 'Upgrade: h2c'];
const CAFE = utf8('/café?à');

async function setUp(answer?: Parameters<typeof startRawBackend>[0]) {
  const backend = await startRawBackend(answer);
  const { port } = await serve({ upstreams: [backend.upstream] });
  const lines = () => backend.requests.map(({ line }) => line.replace(' HTTP/1.1', ''));
  return { backend, port, lines };
}

test.each([0, 400])('a client that shuts its sending side gets a response that takes %i ms', async (ms) => {
  const { port } = await setUp((wire) => setTimeout(() => wire.write(OK), ms));
  const text = await openWire(port).end(request('GET /') + request('GET /')).closed;
  expect(text).toMatch(/^(HTTP\/1\.1 200 OK\r\n.*?\r\n\r\nok){2}$/s);
});

test.each([`GET ${CAFE}`, 'LIST /v1/secret', `LIST ${CAFE}`, 'GETALL /', 'PLAY /', 'VERSION-CONTROL /'])(
  '%s is forwarded byte for byte, also on a used connection',
  async (line) => {
    const { port, lines } = await setUp();
    const wire = openWire(port).write(`${request(line, 'Content-Length: 2')}a\n`);
    await wire.waitFor('ok');
    expect((await wire.write(lastRequest(line)).closed).match(/200 OK/g)).toHaveLength(2);
    expect(lines()).toEqual([line, line]);
  },
);

test('requests that Node refuses or drops arrive the same wherever their bytes are split', async () => {
  const { port, backend, lines } = await setUp();
  const text = request('GET /1', ...H2C) + request('LIST /2') + lastRequest(`PUT ${CAFE}`);
  for (let at = 1; at < text.length; at++) {
    const wire = openWire(port).write(text.slice(0, at));
    // Nothing shows when the proxy has read a part; the pause makes it likely.
    await sleep(3);
    await wire.write(text.slice(at)).closed;
    expect([at, ...lines()]).toEqual([at, 'GET /1', 'LIST /2', `PUT ${CAFE}`]);
    backend.requests.length = 0;
  }
});

test('any run of such requests, in any pieces, reaches the backend as it was sent', async () => {
  const { port, backend, lines } = await setUp();
  const one = fc.tuple(
    fc.constantFrom('GET', 'LIST', 'MGET', 'POSTS', 'X'),
    fc.constantFrom('/', CAFE),
    fc.constantFrom<string[]>([], H2C),
  );
  await fc.assert(
    fc.asyncProperty(fc.array(one, { maxLength: 5 }), fc.integer({ min: 1, max: 90 }), async (all, size) => {
      backend.requests.length = 0;
      const text = all.map(([method, target, fields]) => request(`${method} ${target}`, ...fields)).join('');
      const wire = openWire(port);
      for (let at = 0; at < text.length; at += size) {
        wire.write(text.slice(at, at + size));
        await sleep(1);
      }
      await wire.write(lastRequest('GET /end')).closed;
      expect(lines()).toEqual([...all.map(([method, target]) => `${method} ${target}`), 'GET /end']);
    }),
    { seed: 14, numRuns: 40 },
  );
});

test.each([
  ['a method in lower case', request('head /')],
  ['a control byte in the target', request('LIST /a\x7f')],
  ['two framings', request('LIST /', 'Content-Length: 1', 'Transfer-Encoding: chunked')],
  ['bare line feeds', 'LIST / HTTP/1.1\nHost: a\n\n'],
  ['a space before a colon', request('LIST /', 'Content-Length : 1')],
  ['a target of no form', request('LIST a')],
  ['a TLS handshake', '\x16\x03\x01'],
])('a request with %s is still refused', async (_, text) => {
  const { port, lines } = await setUp();
  expect((await exchange(port, text)).status).toBe(400);
  expect(lines()).toEqual([]);
});

test('the line of an unknown method has the limit of any head', async () => {
  const { port } = await setUp();
  expect((await exchange(port, `LIST /${'a'.repeat(200_000)}`)).status).toBe(431);
});

test('the end of a body is never taken for the start of a method', async () => {
  const { port, lines } = await setUp();
  await exchange(port, `${request('POST /', 'Content-Length: 2')}UN${request('LIST /')}`);
  expect(lines()).toEqual(['POST /']);
});

test('a request behind an ignored upgrade with a body is answered', async () => {
  const { port, lines } = await setUp();
  await exchange(port, `${request('POST /1', ...H2C, 'Content-Length: 2')}{}${lastRequest('LIST /2')}`);
  expect(lines()).toEqual(['POST /1', 'LIST /2']);
});

test('over TLS, plugins see an unknown method in either version, and a half-closed client is answered', async () => {
  const backend = await startRawBackend((wire) => setTimeout(() => wire.write(OK), 200));
  const plugin = `export default async (app) => {
    app.addHook('onRequest', async (request, reply) => void reply.header('x-seen', request.method));
    app.post('/own', async () => 'own');
  };`;
  const { port, url } = await startRingway(
    { tls: { cert: 'c.pem', key: 'k.pem' }, plugins: ['./p.mjs'], upstreams: [backend.upstream] },
    { files: { 'c.pem': loopback.cert, 'k.pem': loopback.key, 'p.mjs': plugin } },
  );
  const wire = new Wire(connectTls({ port, host: '127.0.0.1', ca }));
  const answer = parseMessage(await wire.end(request('LIST /own')).closed);
  expect([answer.status, answer.values('x-seen'), answer.rest]).toEqual([200, ['LIST'], 'ok']);

  const session = connectHttp2(url, { ca });
  afterTest(() => session.destroy());
  const [headers] = await once(
    session.request({ ':method': 'LIST', ':path': '/own' }, { endStream: true }),
    'response',
  );
  expect(headers['x-seen']).toBe('LIST');
  expect(backend.requests.map(({ line }) => line)).toEqual(Array(2).fill('LIST /own HTTP/1.1'));
});

test.each(['GET', 'DELETE', 'POST'])(
  '%s keeps its Content-Length of 0, and its connection',
  async (method) => {
    const { port, backend } = await setUp();
    await exchange(port, request(`${method} /`, 'Content-Length: 0') + lastRequest('GET /'));
    expect(backend.requests.map((each) => each.values('content-length'))).toEqual([['0'], []]);
    expect(backend.wires).toHaveLength(1);
  },
);

const UPLOAD = lastRequest('PUT /', 'Expect: 100-continue', 'Content-Length: 4', `X-Name: ${utf8('é')}`);

test('a backend can refuse an upload at its head', async () => {
  const { port, backend } = await setUp(head('HTTP/1.1 403 Forbidden', 'Content-Length: 0'));
  expect((await exchange(port, UPLOAD)).status).toBe(403);
  expect(backend.requests[0]?.values('expect')).toEqual(['100-continue']);
  expect(backend.requests[0]?.values('x-name')).toEqual([utf8('é')]);
});

test.each([
  ['agrees', head('HTTP/1.1 100 Continue')],
  ['ignores Expect', ''],
])('the client gets one 100 when the backend %s', async (_, text) => {
  const { port, backend } = await setUp(text);
  const wire = openWire(port).write(UPLOAD);
  await wire.waitFor('100 Continue');
  wire.write('body');
  const far = await until(() => backend.wires[0]);
  await far.waitFor('body');
  far.write(OK);
  expect((await wire.closed).match(/HTTP\/1\.1 \d+/g)).toEqual(['HTTP/1.1 100', 'HTTP/1.1 200']);
});

test.each([0, 5, 16])(
  'an upgrade with a body, %i bytes of it sent with the head, opens a tunnel',
  async (at) => {
    const { port, backend } = await setUp('');
    const body = '{"Detach":false}';
    const fields = ['Connection: Upgrade', 'Upgrade: tcp', `Content-Length: ${body.length}`];
    const wire = openWire(port).write(request('POST /exec/1/start', ...fields) + body.slice(0, at));
    await sleep(10);
    wire.write(`${body.slice(at)}early`);
    const far = await until(() => backend.wires[0]);
    const seen = parseMessage(await far.waitFor(body));
    expect(seen.rest).toBe(body);
    expect(seen.fields).toEqual(expect.arrayContaining(['Connection: Upgrade', 'Upgrade: tcp']));
    far.write(`${head('HTTP/1.1 101 UPGRADED', 'Connection: Upgrade', 'Upgrade: tcp')}out`);
    expect(parseMessage(await wire.waitFor('out')).status).toBe(101);
    wire.write('late');
    await far.waitFor(`${body}earlylate`);
  },
);

test('a WebSocket handshake is spelt as browsers spell it', async () => {
  const { port, backend } = await setUp();
  await exchange(port, request('GET /', 'connection: keep-alive, upgrade', 'upgrade: websocket'));
  expect(backend.requests[0]?.fields).toEqual(
    expect.arrayContaining(['Connection: Upgrade', 'Upgrade: websocket']),
  );
});

test('the refusal of CONNECT has Allow', async () => {
  const { port } = await setUp();
  const answer = await exchange(port, request('CONNECT a.example:443'));
  expect([answer.status, answer.values('allow')]).toEqual([405, [expect.stringContaining('GET')]]);
});

test.each([
  ['http://a.example', '*'],
  ['http://a.example/', '/'],
  ['http://a.example?q', '/?q'],
])('OPTIONS %s is sent as OPTIONS %s', async (target, sent) => {
  const { port, lines } = await setUp();
  await exchange(port, lastRequest(`OPTIONS ${target}`));
  expect(lines()).toEqual([`OPTIONS ${sent}`]);
});

test.each([
  ['A.example', 200],
  ['b.example', 400],
])('HTTP/2 for a.example with the host %s gets %i', async (host, status) => {
  const { port } = await setUp();
  const session = connectHttp2(`http://127.0.0.1:${port}`);
  afterTest(() => session.destroy());
  const [headers] = await once(session.request({ ':authority': 'a.example', host }), 'response');
  expect(headers[':status']).toBe(status);
});

test('the header timeout ends an unfinished line, and spares a connection idle after an ignored upgrade', async () => {
  const backend = await startRawBackend();
  const { port } = await serve({ limits: { headerTimeout: '300ms' }, upstreams: [backend.upstream] });
  const idle = openWire(port).write(request('GET /', ...H2C));
  await idle.waitFor('ok');
  expect((await exchange(port, 'LIST /unfini')).status).toBe(408);
  const text = await idle.write(lastRequest('LIST /')).closed;
  expect(text.match(/HTTP\/1\.1 \d+/g)).toEqual(['HTTP/1.1 200', 'HTTP/1.1 200']);
});
