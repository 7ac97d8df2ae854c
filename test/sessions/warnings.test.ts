import { expect, test } from 'vitest';
import { startBackends } from '../support/backend.js';
import { send } from '../support/http.js';
import { type Ringway, runCli, startRingway } from '../support/ringway.js';
import { upstreamsOf } from '../support/traffic.js';

const WARNING = 'config loses sessions';

async function proxy(config: object, fields: (id: string, sent: unknown) => string[]) {
  let count = 0;
  const backends = await startBackends(4, (request, response) =>
    response.writeHead(200, fields(`secret-id-${count++}`, request.headers['x-sid'])).end(),
  );
  const upstreams = upstreamsOf(backends);
  return { upstreams, ringway: await startRingway({ ...config, upstreams }) };
}

async function traffic({ url }: Ringway, headers: (index: number) => Record<string, string> = () => ({})) {
  for (let index = 0; index < 120; index++) await send(url, { headers: headers(index) });
}

const warned = (ringway: Ringway, cause?: string) =>
  ringway.metric('ringway_session_warning', cause ? { cause } : {});

test.each([
  ['cookie:sid', (id: string) => ['Set-Cookie', `sid=${id}; Path=/`], 'sticky: true', 1],
  ['header:x-sid', (id: string) => ['X-Sid', id], 'inside: "header:x-sid"', 2],
])(
  'a key %s that backends set is told once, until the config is mended',
  async (key, fields, mend, workers) => {
    const { ringway, upstreams } = await proxy({ workers, hash: { key: [key, 'ip'] } }, fields);
    await traffic(ringway);
    await ringway.reload({ workers, hash: { key: [key, 'ip'] }, upstreams });
    await traffic(ringway);
    expect(ringway.logs.filter(({ msg }) => msg === WARNING)).toEqual([
      expect.objectContaining({
        level: 'warn',
        cause: 'key-set-by-backend',
        why: expect.stringContaining(mend),
      }),
    ]);
    expect(JSON.stringify(ringway.logs)).not.toContain('secret-id');
    expect(await warned(ringway, 'key-set-by-backend')).toBe(1);
    expect((await runCli(['status', '--admin', ringway.adminUrl])).stdout).toContain(mend);

    await ringway.reload({ workers, hash: { key }, sticky: { inside: key }, upstreams });
    await traffic(ringway);
    expect(await warned(ringway)).toBe(0);
  },
);

test('an echo of the key, a deletion and another cookie are no cause', async () => {
  const { ringway } = await proxy({ hash: { key: ['header:x-sid', 'cookie:sid'] } }, (id, sent) => [
    ...['X-Sid', String(sent), 'Set-Cookie', `sid=${id}; Max-Age=0`, 'Set-Cookie', `sid2=${id}`],
  ]);
  await traffic(ringway, (index) => ({ 'x-sid': `user-${index}` }));
  expect(await warned(ringway)).toBe(0);
});

test('an untrusted proxy in front of the ip key is told without its address, until it is trusted', async () => {
  const { ringway, upstreams } = await proxy({}, () => []);
  await traffic(ringway, (index) => (index % 2 ? { 'x-forwarded-for': '192.0.2.1' } : {}));
  expect(await warned(ringway)).toBe(0);
  await traffic(ringway, (index) => ({ 'x-forwarded-for': `192.0.2.${index}` }));
  const line = await ringway.waitForLog(WARNING);
  expect(line).toMatchObject({ cause: 'untrusted-proxy', why: expect.stringContaining('trustedProxies') });
  expect(JSON.stringify(line)).not.toMatch(/127\.0\.0\.1|192\.0\.2/);
  expect(await warned(ringway, 'untrusted-proxy')).toBe(1);

  await ringway.reload({ trustedProxies: '127.0.0.1', upstreams });
  await traffic(ringway, () => ({ 'x-forwarded-for': '192.0.2.1' }));
  expect(await warned(ringway)).toBe(0);
});

test('one Ringway in front of another names the clash of their cookies', async () => {
  const { ringway: inner } = await proxy({ sticky: true }, () => []);
  const outer = await startRingway({ sticky: true, upstreams: [inner.url] });
  await send(outer.url);
  expect(await outer.waitForLog(WARNING)).toMatchObject({
    cause: 'cookie-clash',
    why: expect.stringContaining('sticky.cookie'),
  });
});
