import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { get } from 'node:http';
import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { startBackend } from '../support/backend.js';
import { sharedProxy } from '../support/shared-proxy.js';

const serve = sharedProxy();
const bodyOf = (user: number) =>
  Buffer.alloc(3_000_000 + 7919 * user, `${user} is the only reader of this. `);
const sha = (bytes: Buffer) => createHash('sha256').update(bytes).digest('hex');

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
