import { once } from 'node:events';
import { request as httpRequest, type ServerResponse } from 'node:http';
import type { Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { startBackend } from '../support/backend.js';
import { head, lastRequest, openWire, startRawBackend } from '../support/raw.js';
import { until } from '../support/ringway.js';
import { sharedProxy, untilIdle } from '../support/shared-proxy.js';
import { echo } from '../support/traffic.js';

const serve = sharedProxy();

test('an event stream gives its head at once, then each event as it comes', async () => {
  let events: ServerResponse | undefined;
  const backend = await startBackend('a', (_, response) => {
    events = response;
    response.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders();
  });
  const { port } = await serve({ upstreams: [backend.upstream] });
  const wire = openWire(port).write(lastRequest('GET /events'));
  expect(await wire.waitFor('\r\n\r\n')).toContain('text/event-stream');
  for (const event of ['data: 1\n\n', 'data: 2\n\n']) {
    events?.write(event);
    await wire.waitFor(event);
  }
  events?.end();
  expect(await wire.closed).toMatch(/\r\n0\r\n\r\n$/);
});

test('a request and its response stream at the same time', async () => {
  const backend = await startBackend('a', echo);
  const { port } = await serve({ upstreams: [backend.upstream] });
  const wire = openWire(port).write(lastRequest('POST /', 'Transfer-Encoding: chunked'));
  for (const word of ['ping', 'pong']) await wire.write(`4\r\n${word}\r\n`).waitFor(word);
  expect(await wire.write('0\r\n\r\n').closed).toMatch(/pong\r\n0\r\n\r\n$/);
});

// Far more than the kernel's buffers on two loopback connections hold.
const TOO_MUCH = 256 * 2 ** 20;

/** Writes until the stream has taken nothing for a while, and gives the number of bytes written. */
async function fill(stream: Writable): Promise<number> {
  const block = Buffer.alloc(2 ** 20);
  let written = 0;
  while (written < TOO_MUCH) {
    written += block.length;
    if (stream.write(block)) continue;
    if (await Promise.race([once(stream, 'drain').then(() => false), sleep(300, true)])) break;
  }
  return written;
}

async function countBytes(stream: AsyncIterable<Buffer>): Promise<number> {
  let count = 0;
  for await (const chunk of stream) count += chunk.length;
  return count;
}

test('a client that does not read holds the backend back', async () => {
  const backend = await startBackend('a', (_, response) => response.flushHeaders());
  const { url } = await serve({ upstreams: [backend.upstream] });
  const [[, source], [download]] = await Promise.all([
    once(backend.server, 'request'),
    once(httpRequest(url, { agent: false }).end(), 'response'),
  ]);
  const written = await fill(source);
  expect(written).toBeLessThan(TOO_MUCH);
  source.end();
  expect(await countBytes(download)).toBe(written);
});

test('a backend that does not read holds the client back', async () => {
  let read: (() => Promise<unknown>) | undefined;
  const backend = await startBackend('a', (request, response) => {
    read = async () => response.setHeader('x-bytes', await countBytes(request)).end();
  });
  const { url } = await serve({ upstreams: [backend.upstream] });
  const upload = httpRequest(url, { method: 'POST', agent: false });
  const written = await fill(upload);
  expect(written).toBeLessThan(TOO_MUCH);
  await until(() => read !== undefined);
  const [[answer]] = await Promise.all([once(upload.end(), 'response'), read?.()]);
  expect(answer.resume().headers['x-bytes']).toBe(String(written));
});

test.each([
  ['a length', (size: number) => [`Content-Length: ${size}`]],
  ['no length', () => []],
])('a backend may close behind a body with %s while the client lags', async (_, framing) => {
  const backend = await startRawBackend((wire, { line }) => {
    const size = Number(line.match(/\d+/));
    wire.end(head('HTTP/1.1 200 OK', 'Connection: close', ...framing(size)) + 'x'.repeat(size));
  });
  const ringway = await serve({ upstreams: [backend.upstream] });
  for (const size of [20_000, 65_536, 300_000, 4_000_000, 12_000_000]) {
    const [download] = await once(httpRequest(`${ringway.url}/${size}`, { agent: false }).end(), 'response');
    await sleep(50);
    expect(await countBytes(download)).toBe(size);
  }
  await untilIdle(ringway);
});

test('a backend that resets while the client lags breaks only that response', async () => {
  const backend = await startRawBackend(head('HTTP/1.1 200 OK', 'Connection: close'));
  const ringway = await serve({ upstreams: [backend.upstream] });
  const [download] = await once(httpRequest(ringway.url, { agent: false }).end(), 'response');
  const source = await until(() => backend.wires[0]?.socket);
  await fill(source);
  source.resetAndDestroy();
  await expect(countBytes(download)).rejects.toThrow('aborted');
  await untilIdle(ringway);
});
