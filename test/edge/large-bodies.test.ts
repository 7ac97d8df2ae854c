import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { get } from 'node:http';
import { setImmediate } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { startBackend } from '../support/backend.js';
import { sharedProxy } from '../support/shared-proxy.js';

const serve = sharedProxy();
const bodyOf = (user: number) =>
  Buffer.alloc(3_000_000 + 7919 * user, `${user} is the only reader of this. `);
const sha = (bytes: Buffer) => createHash('sha256').update(bytes).digest('hex');

test('chunks of any size and any bytes arrive in order, sent one by one or many at once', async () => {
  const sizes = fc.sample(fc.constantFrom(1, 15, 16, 255, 1024, 8192, 8193, 70_000), {
    numRuns: 200,
    seed: 1,
  });
  const chunks = sizes.map((size, index) => Buffer.alloc(size, Buffer.from([index, 0xff, 13, 10, 0xc3])));
  let received = 0;
  let wake = () => {};
  const backend = await startBackend('a', async (_request, response) => {
    let sent = 0;
    for (const [index, chunk] of chunks.entries()) {
      response.write(chunk);
      sent += chunk.length;
      // The client must get these with nothing behind them to push them out.
      while (index % 7 < 3 && received < sent) await new Promise<void>((resolve) => (wake = resolve));
    }
    response.end();
  });
  const { url } = await serve({ upstreams: [backend.upstream] });
  const [response] = await once(get(url, { agent: false }), 'response');
  const got = [];
  for await (const chunk of response) {
    got.push(chunk);
    received += chunk.length;
    wake();
  }
  expect(sha(Buffer.concat(got))).toBe(sha(Buffer.concat(chunks)));
});

// Buffers are reused from one response to the next, so a mistake would show as one user's bytes in another's body.
test.each(['a length', 'chunks and trailers'])(
  'bodies with %s stay whole and apart, among quick, slow and leaving readers',
  async (framing) => {
    const backend = await startBackend('a', async ({ url }, response) => {
      const user = Number(url?.slice(1));
      const body = bodyOf(user);
      if (framing === 'a length') return void response.end(body);
      for (let at = 0, size = 40_000 + 9973 * user; at < body.length; at += size) {
        response.write(body.subarray(at, at + size));
        if (user % 2) await setImmediate();
      }
      response.addTrailers({ 'x-user': user });
      response.end();
    });
    const { url } = await serve({ upstreams: [backend.upstream] });
    const read = async (user: number) => {
      const [response] = await once(get(`${url}/${user}`, { agent: false }), 'response');
      const chunks = [];
      for await (const chunk of response) {
        chunks.push(chunk);
        if (user % 5 === 0 && chunks.length > 3) return;
        if (user % 3 === 0) for (let turn = 0; turn < 20; turn++) await setImmediate();
      }
      expect([sha(Buffer.concat(chunks)), response.trailers['x-user']]).toEqual([
        sha(bodyOf(user)),
        framing === 'a length' ? undefined : String(user),
      ]);
    };
    for (const count of [8, 48, 8]) await Promise.all(Array.from({ length: count }, (_, user) => read(user)));
  },
);
