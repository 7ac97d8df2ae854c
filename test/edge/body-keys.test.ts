import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { request } from 'node:http';
import { gzipSync } from 'node:zlib';
import Fastify from 'fastify';
import { describe, expect, test } from 'vitest';
import ringwayPlugin from '../../src/fastify.js';
import { createDispatcher } from '../../src/index.js';
import { recipeConfig } from '../recipes/recipe.js';
import { startBackend } from '../support/backend.js';
import { afterTest } from '../support/cleanup.js';
import { send } from '../support/http.js';
import { head, openWire } from '../support/raw.js';
import { runCli, until } from '../support/ringway.js';
import { sharedProxy } from '../support/shared-proxy.js';
import { echo, makeKeys, ringOf, upstreamsOf } from '../support/traffic.js';

const serve = sharedProxy();
const sha = (bytes: string | Buffer) => createHash('sha256').update(bytes).digest('hex');

/** Backends that answer with their id and the digest of the body that they got. */
async function pool() {
  const backends = await Promise.all(
    ['a', 'b', 'c', 'd'].map((id) =>
      startBackend(
        id,
        (incoming, response) =>
          void incoming.toArray().then(
            (chunks) => response.end(`${id} ${sha(Buffer.concat(chunks))}`),
            () => {},
          ),
      ),
    ),
  );
  const ring = ringOf(backends);
  return {
    backends,
    upstreams: upstreamsOf(backends),
    user: ring.keyFor('a', 'b'),
    fallback: ring.keyFor('c'),
  };
}

describe('json:POINTER', () => {
  const hash = { key: ['json:/user/id', 'header:x-key'], bodySize: '200KiB' };
  const json = (id: string, padding = 0) =>
    ` { "pad" : "${'é'.repeat(padding / 2)}", "user":{"id":"${id}"}}\n`;
  const chunked = { 'transfer-encoding': 'chunked' };

  test.each([
    ['a small body', 'a', (id) => json(id), {}],
    ['a body of many reads', 'a', (id) => json(id, 150_000), {}],
    ['a chunked body', 'a', (id) => json(id, 150_000), chunked],
    ['a body that is expected', 'a', (id) => json(id, 150_000), { expect: '100-continue' }],
    ['a larger body', 'c', (id) => json(id, 300_000), {}],
    ['a larger chunked body', 'c', (id) => json(id, 2_000_000), chunked],
    ['a compressed body', 'c', (id) => gzipSync(json(id)), { 'content-encoding': 'gzip' }],
    ['a broken body', 'c', (id) => json(id).slice(0, -3), {}],
    ['a body that is no JSON', 'c', () => Buffer.alloc(150_000, 7), {}],
    ['a body without the member', 'c', () => '{"user":[]}', {}],
  ])('%s reaches %s byte for byte', async (_, expected, make, headers) => {
    const { upstreams, user, fallback } = await pool();
    const { url } = await serve({ hash, upstreams });
    const body = make(user);
    const answer = await send(url, { method: 'POST', body, headers: { 'x-key': fallback, ...headers } });
    expect(answer.text).toBe(`${expected} ${sha(body)}`);
  });

  test('a fraction is found beside a string of millions of escapes', async () => {
    const { upstreams } = await pool();
    const { url } = await serve({
      hash: { key: ['json:/id', 'header:x-key'], bodySize: '16MiB' },
      upstreams,
    });
    const body = `{"t":"${'\\n'.repeat(4e6)}\\"1","id":1.50}`;
    const [owner] = (await send(url, { headers: { 'x-key': '1.50' } })).text.split(' ');
    expect((await send(url, { method: 'POST', body })).text).toBe(`${owner} ${sha(body)}`);
  });

  test('a body in very many chunks goes by the next source', async () => {
    const { upstreams, user, fallback } = await pool();
    const { port } = await serve({ hash, upstreams });
    const body = json(user) + ' '.repeat(20_000);
    const chunks = [...body].map((character) => `1\r\n${character}\r\n`).join('');
    const start = head('POST / HTTP/1.1', 'Host: a', `X-Key: ${fallback}`, 'Transfer-Encoding: chunked');
    expect(await openWire(port).write(`${start}${chunks}0\r\n\r\n`).waitFor(sha(body))).toContain(
      `c ${sha(body)}`,
    );
  });

  test('a body that was read ahead survives a retry', async () => {
    const { backends, upstreams, user } = await pool();
    const { url } = await serve({ hash, upstreams });
    await backends[0]?.stop();
    const body = json(user, 150_000);
    expect((await send(url, { method: 'POST', body })).text).toBe(`b ${sha(body)}`);
  });

  test('a client that waits for an answer in mid-body gets one', async () => {
    const { url } = await serve({ hash, upstreams: [(await startBackend('a', echo)).upstream] });
    const outgoing = request(url, { method: 'POST', agent: false }).on('error', () => {});
    afterTest(() => outgoing.destroy());
    outgoing.write('{"line":1}\n');
    const [response] = await once(outgoing, 'response');
    expect(
      String(
        (
          await once(
            response.on('error', () => {}),
            'data',
          )
        )[0],
      ),
    ).toBe('{"line":1}\n');
  });

  test('past the cap on all buffered bodies the next source is used, until they are gone', async () => {
    const { upstreams, user, fallback } = await pool();
    const ringway = await serve({ hash: { ...hash, bodySize: '16MiB' }, upstreams });
    const ask = async () =>
      (
        await send(ringway.url, {
          method: 'POST',
          body: json(user, 4_000_000),
          headers: { 'x-key': fallback },
        })
      ).text[0];
    const start = `${head('POST / HTTP/1.1', 'Host: a', 'Content-Length: 16777216')}[${' '.repeat(16_000_000)}`;
    const hoarders = [1, 2, 3, 4].map(() => openWire(ringway.port).write(start));
    const drip = setInterval(() => hoarders.map((wire) => wire.write(' ')), 100);
    afterTest(() => clearInterval(drip));
    await until(async () => (await ask()) === 'c');
    for (const { socket } of hoarders) socket.resetAndDestroy();
    await until(async () => (await ask()) === 'a');
  });

  test('locate, the dispatcher and the Fastify plugin read it too', async () => {
    const { upstreams, user } = await pool();
    const body = json(user, 1000);
    const { file } = await serve({ hash, upstreams });
    const located = await runCli(['locate', '-c', file, '--url', '/', '--data', body, '--json']);
    expect(JSON.parse(located.stdout)).toMatchObject({ source: 'json:/user/id', key: user });

    const dispatcher = createDispatcher({ hash, upstreams });
    const app = Fastify().register(ringwayPlugin, { hash: { key: ['json:/user/id', 'ip'] }, upstreams });
    afterTest(() => Promise.all([dispatcher.destroy(), app.close()]));
    const url = await app.listen({ host: '127.0.0.1', port: 0 });
    for (let round = 0; round < 2; round++) {
      const direct = await dispatcher.request({ origin: 'http://app', path: '/', method: 'POST', body });
      const proxied = await send(url, {
        method: 'POST',
        body,
        headers: { 'content-type': 'application/json' },
      });
      expect([await direct.body.text(), proxied.text]).toEqual([`a ${sha(body)}`, `a ${sha(body)}`]);
    }
  });
});

test("with the recipe for language models, a chat's turns meet, and chats with one system prompt spread", async () => {
  const { url } = await serve({
    ...recipeConfig('It serves language models'),
    upstreams: (await pool()).upstreams,
  });
  const homes = new Set();
  for (const question of makeKeys(20, 'question')) {
    const messages = [{ role: 'system', content: 'Be brief. '.repeat(2000) }];
    const seen = new Set();
    for (const content of [question, 'Why?', 'Thanks.']) {
      messages.push({ role: 'user', content });
      const { text } = await send(`${url}/v1/chat/completions`, {
        method: 'POST',
        body: JSON.stringify({ model: 'm', messages }),
      });
      messages.push({ role: 'assistant', content: text });
      seen.add(text[0]);
      homes.add(text[0]);
    }
    expect(seen.size).toBe(1);
  }
  expect(homes.size).toBe(4);
});
