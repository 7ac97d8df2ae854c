import { once } from 'node:events';
import { connect, constants, createSecureServer, createServer } from 'node:http2';
import { createServer as createHttpsServer } from 'node:https';
import { setTimeout as sleep } from 'node:timers/promises';
import { request } from 'undici';
import { expect, test } from 'vitest';
import { PREFACE } from '../../src/http/http2.js';
import { createDispatcher } from '../../src/index.js';
import { ca, loopback } from '../support/certificates.js';
import { afterTest } from '../support/cleanup.js';
import { send } from '../support/http.js';
import { head, lastRequest, openWire, startRawBackend } from '../support/raw.js';
import { until } from '../support/ringway.js';
import { sharedProxy, untilIdle, untilMetric } from '../support/shared-proxy.js';
import { ask, openSocket, startSocketBackend } from '../support/websocket.js';

const serve = sharedProxy({ protocol: 'h2' }, { files: { 'ca.pem': ca } });

async function listen(server, scheme = 'http') {
  server.on('connection', (socket) => afterTest(() => socket.destroy()));
  server.on('stream', (stream) => stream.on('error', () => {}));
  afterTest(() => void server.close());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `${scheme}://127.0.0.1:${server.address().port}`;
}
const onStream = (listener) => listen(createServer().on('stream', listener));
const echo = (incoming, response) => {
  response.setHeader('set-cookie', ['a=1', 'b=2']);
  response.write(`${incoming.method} ${incoming.scheme}://${incoming.authority}${incoming.url} `);
  incoming.pipe(response);
};

test.each(['http', 'https'])('an HTTP/1 client and a probe reach an %s backend', async (scheme) => {
  const server = scheme === 'http' ? createServer(echo) : createSecureServer(loopback, echo);
  const upstreams = [await listen(server, scheme)];
  const { url } = await serve({ upstreamTls: { ca: 'ca.pem' }, healthCheck: { path: '/' }, upstreams });
  for (const body of ['small', 'x'.repeat(3_000_000)]) {
    const answer = await send(`${url}/a?b`, { method: 'DELETE', headers: { host: 'app.test' }, body });
    expect(answer.text === `DELETE ${scheme}://app.test/a?b ${body}`).toBe(true);
    expect(answer.headers['set-cookie']).toEqual(['a=1', 'b=2']);
  }
  expect((await send(url, { method: 'HEAD' })).status).toBe(200);
});

test('a backend without HTTP/2 gives 502', async () => {
  const secure = await listen(createHttpsServer(loopback), 'https');
  const plain = await startSocketBackend('a');
  for (const upstream of [secure, plain.url]) {
    const { url } = await serve({ upstreamTls: { ca: 'ca.pem' }, upstreams: [upstream] });
    expect((await send(url)).status).toBe(502);
  }
});

test('a WebSocket goes over HTTP/1.1', async () => {
  const { url } = await serve({ upstreams: [(await startSocketBackend('a')).upstream] });
  expect(await ask((await openSocket(url)).socket, 'hi')).toContain('hi');
});

test('a connection that signs in is never shared', async () => {
  const upstreams = [
    await listen(createServer((incoming, response) => response.end(`<${incoming.socket.remotePort}>`))),
  ];
  const { port } = await serve({ upstreams });
  const portsOf = async (...fields: string[]) => {
    const wire = openWire(port).write(head('GET / HTTP/1.1', 'Host: a', ...fields) + lastRequest('GET /'));
    return [...new Set((await wire.closed).match(/<\d+>/g))];
  };
  const ports = [
    await portsOf(),
    await portsOf('Authorization: NTLM a'),
    await portsOf('Authorization: NTLM b'),
  ];
  expect(ports.map((each) => each.length)).toEqual([1, 1, 1]);
  expect(new Set(ports.flat()).size).toBe(3);
  expect(await portsOf()).toEqual(ports[0]);
});

test('a refused POST is sent again with its body, and a reset one is not', async () => {
  const resets = [constants.NGHTTP2_REFUSED_STREAM, undefined, constants.NGHTTP2_INTERNAL_ERROR];
  const upstream = await onStream((stream) => {
    const code = resets.shift();
    if (code) return stream.close(code);
    stream.respond();
    stream.pipe(stream);
  });
  const { url } = await serve({ upstreams: [upstream] });
  const post = { method: 'POST', headers: { 'transfer-encoding': 'chunked' }, body: 'body' };
  expect((await send(url, post)).text).toBe('body');
  expect((await send(url, post)).status).toBe(502);
});

test.each([
  ['resets the stream', (stream) => stream.destroy(new Error('broken'))],
  ['resets the stream without an error code', (stream) => stream.destroy()],
  ['drops the connection', (stream) => stream.session.destroy()],
])('a body is cut when the backend %s', async (_, breakOff) => {
  let far: unknown;
  const upstream = await onStream((stream) => {
    far = stream;
    stream.respond();
    stream.write('half');
  });
  const ringway = await serve({ upstreams: [upstream] });
  const wire = openWire(ringway.port).write(lastRequest('GET /'));
  await wire.waitFor('half');
  breakOff(far);
  expect(await wire.closed).toMatch(/half\r\n$/);
  await untilIdle(ringway);
});

test('an upload that breaks off is cancelled, not ended', async () => {
  const streams = [];
  const { port } = await serve({ upstreams: [await onStream((stream) => streams.push(stream))] });
  const wire = openWire(port).write(`${lastRequest('POST /', 'Transfer-Encoding: chunked')}1\r\na\r\n`);
  const stream = await until(() => streams[0]);
  await once(stream, 'data');
  const codeAtEnd = new Promise((resolve) => stream.on('end', () => resolve(stream.rstCode)));
  wire.socket.destroy();
  expect(await codeAtEnd).toBe(constants.NGHTTP2_CANCEL);
});

test('Expect and trailers pass both ways', async () => {
  const upstream = await listen(
    createServer((incoming, response) =>
      incoming.resume().on('end', () => {
        response.addTrailers(incoming.trailers);
        response.end(incoming.headers.expect);
      }),
    ),
  );
  const { port } = await serve({ upstreams: [upstream] });
  const wire = openWire(port).write(
    lastRequest('PUT /', 'Expect: 100-continue', 'Transfer-Encoding: chunked', 'Trailer: sum'),
  );
  await wire.waitFor('100 Continue');
  expect(await wire.write('1\r\na\r\n0\r\nsum: 7\r\n\r\n').closed).toMatch(
    /100-continue\r\n0\r\nsum: 7\r\n\r\n$/,
  );
});

test('a plain listener takes a preface that is split at any byte, and closes with its client', async () => {
  const backend = await startRawBackend();
  const ringway = await serve({ protocol: 'http1', upstreams: [backend.upstream] });
  const text = `${PREFACE}\0\0\0\x04\0\0\0\0\0`;
  for (let at = 1; at < text.length; at++) {
    const wire = openWire(ringway.port).write(text.slice(0, at));
    await sleep(3);
    // This is the acknowledgement of its settings.
    await wire.write(text.slice(at)).waitFor('\0\0\0\x04\x01\0\0\0\0');
    await wire.end().closed;
  }
  const session = connect(ringway.url);
  await once(session.request().resume(), 'end');
  expect(backend.requests[0]?.values('x-forwarded-proto')).toEqual(['http']);
  session.close();
  await untilMetric(ringway, 'ringway_connections', 0);
});

test('the header timeout ends half a preface, and spares an HTTP/2 connection', async () => {
  const ringway = await serve({
    limits: { headerTimeout: '300ms' },
    upstreams: [await listen(createServer(echo))],
  });
  const session = connect(ringway.url);
  afterTest(() => session.destroy());
  await once(session, 'remoteSettings');
  expect(await openWire(ringway.port).write(PREFACE.slice(0, 20)).closed).toMatch(/^HTTP\/1\.1 408/);
  expect((await once(session.request(), 'response'))[0][':status']).toBe(200);
});

test("the library's dispatcher speaks HTTP/2", async () => {
  const dispatcher = createDispatcher({ protocol: 'h2', upstreams: [await listen(createServer(echo))] });
  afterTest(() => dispatcher.close());
  for (const body of ['ab', Buffer.from('ab'), ['a', Buffer.from('b')], new Blob(['ab'])]) {
    const headers = { host: 'app', connection: 'keep-alive' };
    const answer = await request('http://app/', { dispatcher, method: 'POST', headers, body });
    expect(await answer.body.text()).toBe('POST http://app/ ab');
  }
});

test('whatever either side breaks off, no cut body looks whole and no load is left', async () => {
  const SIZE = 300_000;
  const faults = [
    (stream) => stream.destroy(),
    (stream) => stream.destroy(new Error('broken')),
    (stream) => stream.session?.close(),
    (stream) => stream.session?.destroy(),
    (stream) => stream.session?.goaway(constants.NGHTTP2_ENHANCE_YOUR_CALM),
  ];
  let seen = 0;
  const upstream = await listen(
    createServer({ settings: { maxConcurrentStreams: 5 } }).on('stream', (stream) => {
      const fault = ++seen % 7 === 0 ? faults[seen % faults.length] : undefined;
      stream.resume();
      if (fault && seen % 2) return fault(stream) ?? stream.destroy();
      stream.respond();
      stream.write(Buffer.alloc(SIZE / 2), () => {
        if (!stream.destroyed) fault?.(stream);
        if (!stream.destroyed && !stream.closed) stream.end(Buffer.alloc(SIZE / 2));
      });
    }),
  );
  const ringway = await serve({ passiveHealth: false, upstreams: [upstream] });
  const session = connect(ringway.url);
  afterTest(() => session.destroy());
  const sizes: number[] = [];
  let next = 0;
  const caller = async () => {
    for (let index = next++; index < 400; index = next++) {
      const stream = session.request({ ':method': index % 2 ? 'POST' : 'GET' }).on('error', () => {});
      let [bytes, status] = [0, 0];
      if (index % 2) stream.end(Buffer.alloc(index * 500));
      stream.on('response', (headers) => {
        status = headers[':status'];
      });
      stream.on('data', (chunk) => {
        bytes += chunk.length;
      });
      if (index % 5 === 0) setTimeout(() => stream.destroy(new Error('left')), index % 20);
      await new Promise((resolve) => stream.on('close', resolve).on('end', resolve));
      if (status === 200 && !stream.rstCode) sizes.push(bytes);
      stream.destroy();
    }
  };
  await Promise.all(Array.from({ length: 16 }, caller));
  expect(new Set(sizes)).toEqual(new Set([SIZE]));
  await untilIdle(ringway);
});

test("many cancelled requests do not end another client's stream", async () => {
  const open = [];
  const upstream = await onStream((stream) => {
    open.push(stream);
    stream.respond({ ':status': 200 });
  });
  const { url } = await serve({ upstreams: [upstream] });
  const bystander = await request(url);
  for (let round = 0; round < 8; round++) {
    const session = connect(url);
    const streams = Array.from({ length: 200 }, () => session.request({ ':path': '/' }));
    await Promise.all(streams.map((stream) => once(stream, 'response')));
    session.destroy();
    await until(() => open.slice(1).every((stream) => stream.closed));
  }
  open[0].end('whole');
  expect(await bystander.body.text()).toBe('whole');
});
