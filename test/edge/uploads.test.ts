import { expect, test } from 'vitest';
import { startBackend } from '../support/backend.js';
import { send } from '../support/http.js';
import { head, lastRequest, OK, openWire, parseMessage, startRawBackend } from '../support/raw.js';
import { until } from '../support/ringway.js';
import { sharedProxy, untilIdle, untilMetric } from '../support/shared-proxy.js';
import { echo, keepAlive, ringOf } from '../support/traffic.js';

const serve = sharedProxy({ hash: { key: 'header:x-key' }, passiveHealth: { failures: 1 } });

test('a backend can answer a head whose body has not begun', async () => {
  const backend = await startBackend('a', (request, response) => {
    response.write('go on');
    echo(request, response);
  });
  const ringway = await serve({ upstreams: [backend.upstream] });
  const wire = openWire(ringway.port).write(lastRequest('POST /', 'Content-Length: 4', 'X-A: caf\xe9'));
  await wire.waitFor('go on');
  expect(await wire.write('late').closed).toMatch(/late\r\n0\r\n\r\n$/);
  expect(backend.requests.map(({ headers }) => headers['x-a'])).toEqual(['caf\xe9']);
  expect(backend.requests[0]?.rawHeaders.filter((name) => name === 'host')).toHaveLength(1);
  await untilIdle(ringway);
  await untilMetric(ringway, 'ringway_upstream_failures_total', 0);
});

test('a POST outlives a connection that closes before its head is written', async () => {
  const backend = await startBackend('a', echo);
  const ringway = await serve({ upstreams: [backend.upstream] });
  backend.server.once('connection', (socket) => socket.destroy());
  const wire = openWire(ringway.port).write(lastRequest('POST /', 'Content-Length: 4'));
  await until(() => backend.requests.length === 1);
  expect(await wire.write('late').closed).toMatch(/^HTTP\/1.1 200 .*late/s);
  await untilMetric(ringway, 'ringway_upstream_failures_total', 0);
});

test('a backend that hangs up on a stalled upload is not ejected', async () => {
  const strict = await startRawBackend((wire, { line }) => {
    if (line.startsWith('POST')) wire.socket.destroy();
    else wire.write(OK);
  });
  const other = await startBackend('other');
  const { port, url } = await serve({ upstreams: [strict.upstream, other.upstream] });
  const key = ringOf([strict, other]).keyFor('raw');
  const wire = openWire(port).write(`${lastRequest('POST /', `X-Key: ${key}`, 'Content-Length: 4')}la`);
  expect(parseMessage(await wire.waitFor('\r\n\r\n')).status).toBe(502);
  expect((await send(url, { headers: { 'x-key': key } })).text).toBe('ok');
});

test.each([{}, { 'transfer-encoding': 'chunked', trailer: 'x-sum' }])(
  'the answer of a backend that closes during an upload is relayed: %j',
  async (headers) => {
    const backend = await startRawBackend((wire) => {
      wire.write(`${head('HTTP/1.1 413 Too Large', 'Content-Length: 2')}no`).socket.destroy();
    });
    const ringway = await serve({ upstreams: [backend.upstream] });
    const options = { method: 'POST', headers, body: 'x'.repeat(4_000_000), agent: keepAlive(20) };
    for (let count = 0; count < 20; count++) {
      expect(await send(ringway.url, options)).toMatchObject({ status: 413, text: 'no' });
    }
    await untilMetric(ringway, 'ringway_upstream_failures_total', 0);
  },
);

test('a 101 to a request with trailers is an invalid response', async () => {
  const backend = await startRawBackend(head('HTTP/1.1 101 Go', 'Connection: Upgrade', 'Upgrade: x'));
  const ringway = await serve({ upstreams: [backend.upstream] });
  const headers = { 'transfer-encoding': 'chunked', trailer: 'x-sum' };
  const { text } = await send(ringway.url, { method: 'POST', headers, body: 'a' });
  expect(text).toBe('Bad gateway: the backend sent an invalid response\n');
  await untilIdle(ringway);
});
