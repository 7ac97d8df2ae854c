import fc from 'fast-check';
import { expect, test } from 'vitest';
import { accessLine } from '../../src/telemetry/access-line.js';
import { ATOMIC_BYTES } from '../../src/telemetry/line-writer.js';
import { shorten } from '../../src/telemetry/log.js';
import { startBackend } from '../support/backend.js';
import { send } from '../support/http.js';
import { startRingway } from '../support/ringway.js';

const withText = (text: string): AccessEntry => ({
  client: text,
  host: text,
  userAgent: text,
  method: text,
  path: text,
  status: 502,
  ms: 12.34,
  pool: text,
  upstream: text,
  reason: 'overloaded',
  attempts: 2,
  bytes: Number.MAX_SAFE_INTEGER,
  requestId: text,
  error: text,
});

test('any text and time come back from an access line, which is one line of ASCII', () => {
  const unit = fc.oneof(fc.nat(0x7f), fc.nat(0xffff)).map((code) => String.fromCharCode(code));
  const property = fc.property(fc.string({ unit, minLength: 1, maxLength: 10 }), fc.nat(), (text, now) => {
    const line = accessLine(withText(text), now);
    expect(line).toMatch(/^[ -~]+\n$/);
    const time = new Date(now).toISOString();
    expect(JSON.parse(line)).toEqual({
      ...withText(text),
      ms: 12.3,
      level: 'info',
      time,
      pid: process.pid,
      msg: 'request',
    });
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test.each(['a', '"', 'é', '😀'])('an access line with huge fields of %s fits one atomic write', (unit) => {
  const line = accessLine(withText(unit.repeat(60_000)), Date.now());
  expect(line.length).toBeLessThanOrEqual(ATOMIC_BYTES);
  expect(JSON.parse(line).path).toMatch(new RegExp(`^(${unit}){100}.*\\.\\.\\.$`));
});

test('a long event keeps its message and the first of its errors', () => {
  const errors = Array.from({ length: 500 }, (_, index) => `ringway.yaml:${index}:1: is wrong`);
  const line = shorten(JSON.stringify({ errors, msg: 'config rejected' }), ATOMIC_BYTES);
  expect(Buffer.byteLength(line)).toBeLessThanOrEqual(ATOMIC_BYTES);
  expect(JSON.parse(line)).toMatchObject({ msg: 'config rejected', truncated: true });
  expect(JSON.parse(line).errors.slice(0, 50)).toEqual(errors.slice(0, 50));
});

test('an event with too many fields keeps its message', () => {
  const fields = Object.fromEntries(Array.from({ length: 2000 }, (_, index) => [`f${index}`, index]));
  const line = shorten(JSON.stringify({ ...fields, level: 'warn', msg: 'wide' }), ATOMIC_BYTES);
  expect(JSON.parse(line)).toEqual({ level: 'warn', msg: 'wide', truncated: true });
});

test('the access log names the backend and the reason, hides the key, and follows a reload', async () => {
  const config = { hash: { key: 'query:user' }, upstreams: [(await startBackend('a')).upstream] };
  const ringway = await startRingway(config);
  await send(`${ringway.url}/cart?user=alice`);
  const line = await ringway.waitForLog('request');
  expect(line).toMatchObject({ path: '/cart', status: 200, pool: 'default', upstream: 'a', reason: 'owner' });
  await ringway.reload({ ...config, log: { access: false } });
  await send(`${ringway.url}/cart?user=alice`);
  await ringway.reload(config);
  expect(ringway.logs.filter(({ msg }) => msg === 'request')).toHaveLength(1);
  expect(JSON.stringify(ringway.logs)).not.toContain('alice');
});
