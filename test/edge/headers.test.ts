import type { OutgoingHttpHeaders } from 'node:http';
import { describe, expect, test } from 'vitest';
import { startBackend } from '../support/backend.js';
import { send } from '../support/http.js';
import { sharedProxy } from '../support/shared-proxy.js';

const serve = sharedProxy();

async function through(config: object, headers: OutgoingHttpHeaders = {}) {
  const backend = await startBackend('one', (_, response) => {
    response.writeHead(200, ['Server', 'app', 'X-Frame', 'a', 'X-Frame', 'b', 'X-Backend', 'own']).end();
  });
  const { url } = await serve({ ...config, upstreams: [backend.upstream] });
  const answer = await send(url, { headers: { host: 'shop.example:8443', ...headers } });
  return { backend, url, seen: backend.requests[0]?.headers ?? {}, answer };
}

const CLAIMS = {
  'x-forwarded-for': ['203.0.113.7', '198.51.100.1'],
  'x-forwarded-proto': 'https',
  'x-forwarded-host': 'claimed.example',
  forwarded: 'for=203.0.113.7',
};

describe('forwarding fields', () => {
  const OWN = {
    host: 'shop.example:8443',
    'x-forwarded-for': '127.0.0.1',
    'x-forwarded-proto': 'http',
    'x-forwarded-host': 'shop.example:8443',
  };

  test.each([[[]], [['127.0.0.1']]])('are added, with trustedProxies %j', async (trustedProxies) => {
    expect((await through({ trustedProxies })).seen).toMatchObject(OWN);
  });

  test.each([[[]], [['192.0.2.0/24']]])('are replaced, with trustedProxies %j', async (trustedProxies) => {
    const { seen } = await through({ trustedProxies }, { ...CLAIMS, 'x-forwarded-port': '1' });
    expect(seen).toMatchObject(OWN);
    expect([seen.forwarded, seen['x-forwarded-port']]).toEqual([undefined, undefined]);
  });

  test('cannot be forged with underscores', async () => {
    const { seen } = await through({}, { X_Forwarded_For: 'forged', 'X-Real_IP': 'forged', X_Own: 'kept' });
    expect(Object.entries(seen).filter(([name]) => name.includes('_'))).toEqual([['x_own', 'kept']]);
  });

  test('are believed and extended from a trusted proxy', async () => {
    expect((await through({ trustedProxies: ['127.0.0.0/8'] }, CLAIMS)).seen).toMatchObject({
      ...CLAIMS,
      'x-forwarded-for': '203.0.113.7, 198.51.100.1, 127.0.0.1',
    });
  });
});

describe('the request id', () => {
  test('is new for each request', async () => {
    const { backend, url } = await through({});
    await send(url);
    const [first, second] = backend.requests.map(({ headers }) => headers['x-request-id']);
    expect(first).toMatch(/^[\w-]{8,}$/);
    expect(second).not.toBe(first);
  });

  test('is kept from a trusted proxy', async () => {
    const { seen } = await through({ trustedProxies: ['127.0.0.1'] }, { 'x-request-id': 'outer-1' });
    expect(seen['x-request-id']).toBe('outer-1');
  });

  test('can be renamed', async () => {
    const { seen } = await through({ headers: { requestId: 'X-Trace' } });
    expect([typeof seen['x-trace'], seen['x-request-id']]).toEqual(['string', undefined]);
  });

  test('can be turned off', async () => {
    expect((await through({ headers: { requestId: false } })).seen).not.toHaveProperty('x-request-id');
  });
});

describe('rules', () => {
  test('set and remove request fields, in any letter case', async () => {
    const request = { set: { 'X-Env': 'prod', 'X-New': '1' }, remove: ['X-DEBUG'] };
    const { seen } = await through({ headers: { request } }, { 'x-ENV': ['a', 'b'], 'x-Debug': '1' });
    expect(seen).toMatchObject({ 'x-env': 'prod', 'x-new': '1' });
    expect(seen).not.toHaveProperty('x-debug');
  });

  test('win over the fields that Ringway adds', async () => {
    const request = { set: { 'X-Forwarded-Proto': 'https', Host: 'in.test' }, remove: ['x-forwarded-for'] };
    const { seen } = await through({ headers: { request } });
    expect(seen).toMatchObject({ 'x-forwarded-proto': 'https', host: 'in.test' });
    expect(seen).not.toHaveProperty('x-forwarded-for');
  });

  test('set and remove response fields', async () => {
    const { answer } = await through({
      headers: { response: { set: { 'x-frame': 'deny' }, remove: ['server'] } },
    });
    expect(answer.headers['x-frame']).toBe('deny');
    expect(answer.headers).not.toHaveProperty('server');
  });

  test("host: upstream sends the backend's own host", async () => {
    const { seen, backend } = await through({ headers: { host: 'upstream' } });
    expect(seen).toMatchObject({
      host: `127.0.0.1:${backend.port}`,
      'x-forwarded-host': 'shop.example:8443',
    });
  });

  test('the backend is named only when asked for', async () => {
    expect((await through({})).answer.rawHeaders).not.toContain('one');
    expect((await through({ headers: { upstream: 'X-Backend' } })).answer.headers['x-backend']).toBe('one');
  });
});
