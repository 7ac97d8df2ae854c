import { expect, test } from 'vitest';
import { startBackend } from '../support/backend.js';
import { send } from '../support/http.js';
import { head, OK, openWire, startRawBackend } from '../support/raw.js';
import { until } from '../support/ringway.js';
import { sharedProxy, untilHealth, untilIdle, untilMetric } from '../support/shared-proxy.js';

const serve = sharedProxy();
const GET = head('GET / HTTP/1.1', 'Host: a');
const post = (field: string) => head('POST / HTTP/1.1', 'Host: a', field);
const STARTED = `${head('HTTP/1.1 200 OK', 'Content-Length: 100')}started`;

const moments = [
  { moment: 'before the response', request: GET, response: '' },
  { moment: 'during the response', request: GET, response: STARTED },
  { moment: 'during an upload', request: `${post('Content-Length: 100')}part`, response: '' },
  {
    moment: 'during a chunked upload',
    request: `${post('Transfer-Encoding: chunked')}1\r\na\r\n`,
    response: '',
  },
  { moment: 'during both', request: `${post('Content-Length: 100')}part`, response: STARTED },
];

test.each(
  moments.flatMap((each) => [
    { ...each, leave: 'destroy' as const },
    { ...each, leave: 'resetAndDestroy' as const },
  ]),
)('$leave $moment ends the upstream request and blames nobody', async ({ request, response, leave }) => {
  const backend = await startRawBackend(response);
  const ringway = await serve({
    passiveHealth: { failures: 1, maxEjected: '100%' },
    upstreams: [backend.upstream],
  });
  const wire = openWire(ringway.port).write(request);
  await until(() => backend.requests.length === 1);
  if (response) await wire.waitFor('started');
  await untilMetric(ringway, 'ringway_upstream_in_flight', 1);

  wire.socket[leave]();
  expect(await backend.wires[0]?.closed).not.toMatch(/\r\n0\r\n\r\n$/);
  await untilIdle(ringway);
  await untilMetric(ringway, 'ringway_requests_total', 1, { pool: 'default' });
  await untilMetric(ringway, 'ringway_upstream_failures_total', 0);
  await untilHealth(ringway, 'raw', true);
  expect(backend.requests).toHaveLength(1);
});

test('leaving with pipelined requests waiting releases them all', async () => {
  const backend = await startRawBackend((wire, { line }) => {
    if (line.includes('/quick')) wire.write(OK);
  });
  const ringway = await serve({ upstreams: [backend.upstream] });
  const wire = openWire(ringway.port).write(GET + GET + head('GET /quick HTTP/1.1', 'Host: a') + GET);
  await until(() => backend.requests.length > 0);
  wire.socket.destroy();
  await untilIdle(ringway);
});

test('a bad chunk from the client never looks like a whole body to the backend', async () => {
  const backend = await startRawBackend('');
  const ringway = await serve({ upstreams: [backend.upstream] });
  const wire = openWire(ringway.port).write(`${post('Transfer-Encoding: chunked')}1\r\na\r\n`);
  await until(() => backend.requests.length === 1);
  expect(await wire.write('zz\r\n').closed).toMatch(/^HTTP\/1\.1 400/);
  expect(await backend.wires[0]?.closed).not.toMatch(/\r\n0\r\n\r\n$/);
  await untilIdle(ringway);
});

test('200 clients that leave at any moment leave no load behind', async () => {
  const backend = await startBackend('a');
  const ringway = await serve({ upstreams: [backend.upstream] });
  await Promise.all(
    Array.from({ length: 200 }, (_, index) => {
      const wire = openWire(ringway.port);
      const request = index % 2 ? GET : `${post('Content-Length: 4')}${'body'.slice(index % 3)}`;
      wire.socket.write(request, () => setTimeout(() => wire.socket.resetAndDestroy(), index % 25));
      return wire.closed;
    }),
  );
  expect((await send(ringway.url)).text).toBe('a');
  await untilIdle(ringway);
  await untilMetric(ringway, 'ringway_upstream_failures_total', 0);
});
