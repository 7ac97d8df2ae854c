import { expect, test } from 'vitest';
import { send } from '../support/http.js';
import { exchange, lastRequest, OK, startRawBackend } from '../support/raw.js';
import { sharedProxy } from '../support/shared-proxy.js';

const serve = sharedProxy();

test('an unknown expectation gets a 417 that is counted', async () => {
  const backend = await startRawBackend();
  const ringway = await serve({ upstreams: [backend.upstream] });
  const { status, rest } = await exchange(ringway.port, lastRequest('GET /', 'Expect: miracles'));
  expect([status, rest]).toEqual([417, 'Expectation failed: only 100-continue is known\n']);
  expect(await ringway.metrics()).toMatch(/status="417"} 1\n/);
  expect(backend.requests).toEqual([]);
});

test.each([
  ['DELETE', 'body', 2],
  ['DELETE', undefined, 1],
  ['POST', 'body', 1],
])('a %s with body %j and the request after it take %i backend connections', async (method, body, count) => {
  const backend = await startRawBackend((wire, { line }) =>
    wire.write(line.startsWith('HEAD') ? OK.slice(0, -2) : OK),
  );
  const { url } = await serve({ upstreams: [backend.upstream] });
  const headers = { 'content-length': String(body?.length ?? 0) };
  expect((await send(url, { method, headers, body })).status).toBe(200);
  expect((await send(url)).text).toBe('ok');
  expect(backend.wires).toHaveLength(count);
});

test('HEAD requests share a connection, whose late body answers no other request', async () => {
  const backend = await startRawBackend((wire, { line }) => {
    if (line.startsWith('HEAD')) wire.write(OK.slice(0, -2));
    else if (wire === backend.wires[0]) wire.write(OK.replace(/ok$/, 'no'));
    else wire.write(OK);
  });
  const { url } = await serve({ upstreams: [backend.upstream] });
  for (let round = 0; round < 5; round++) {
    expect((await send(url, { method: 'HEAD' })).status).toBe(200);
    expect((await send(url)).text).toBe('ok');
  }
  expect(backend.wires).toHaveLength(2);
});

test('a bad chunk gets 400 after an ignored offer to upgrade too', async () => {
  const backend = await startRawBackend(() => {});
  const ringway = await serve({ upstreams: [backend.upstream] });
  const fields = 'Host: a\r\nConnection: Upgrade\r\nUpgrade: h2c\r\nTransfer-Encoding: chunked';
  const { status } = await exchange(ringway.port, `POST / HTTP/1.1\r\n${fields}\r\n\r\n2\r\nab\r\nZZ\r\n`);
  expect(status).toBe(400);
});
