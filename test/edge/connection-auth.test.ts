import type { Socket } from 'node:net';
import { request } from 'undici';
import { expect, test } from 'vitest';
import { createDispatcher } from '../../src/index.js';
import { startBackend } from '../support/backend.js';
import { afterTest } from '../support/cleanup.js';
import { send } from '../support/http.js';
import { until } from '../support/ringway.js';
import { sharedProxy } from '../support/shared-proxy.js';
import { keepAlive, makeKeys, upstreamsOf } from '../support/traffic.js';

const serve = sharedProxy({ hash: { key: 'none' } });

/** Servers that sign a connection in by a challenge and an answer, as NTLM does, or at once, as Kerberos does. */
async function startIntranet() {
  const challenged = new Map<Socket, string>();
  const users = new Map<Socket, string>();
  const backends = await Promise.all(
    ['a', 'b'].map((id) =>
      startBackend(id, ({ headers, socket }, response) => {
        const [, step, user] = headers.authorization?.split(' ') ?? [];
        if (step === 'hello') challenged.set(socket, user);
        if (step === 'ticket' || (step === 'answer' && challenged.get(socket) === user)) {
          users.set(
            socket.once('close', () => users.delete(socket)),
            user,
          );
        }
        const text = users.get(socket) ?? 'nobody';
        response.writeHead(users.has(socket) ? 200 : 401, { 'content-length': text.length }).end(text);
      }),
    ),
  );
  return { users, upstreams: upstreamsOf(backends) };
}

test.each(['NTLM', 'negotiate'])(
  'interleaved %s sign-ins all work, and no stranger gets their pages',
  async (scheme) => {
    const { users, upstreams } = await startIntranet();
    const config = { upstreams };
    const ringway = await serve(config);
    const clients = makeKeys(40, 'user').map((user) => ({ user, agent: keepAlive(1) }));
    const all = (options: (user: string) => object) =>
      Promise.all(
        clients.map(async ({ user, agent }) => (await send(ringway.url, { agent, ...options(user) })).text),
      );
    await all(() => ({}));
    await all((user) => ({ headers: { authorization: `${scheme} hello ${user}` } }));
    const names = clients.map(({ user }) => user);
    expect(await all((user) => ({ headers: { authorization: `${scheme} answer ${user}` } }))).toEqual(names);
    for (let stranger = 0; stranger < 4; stranger++) expect((await send(ringway.url)).text).toBe('nobody');

    await all(() => ({ method: 'HEAD' }));
    await all(() => ({ method: 'DELETE', body: 'x' }));
    await ringway.reload({ ...config, timeouts: { connect: '3s' } });
    expect(await all(() => ({ method: 'POST', body: 'x' }))).toEqual(names);
    expect(await ringway.waitForLog(({ method }) => method === 'POST')).toMatchObject({
      reason: 'connection',
    });
    for (const { agent } of clients) agent.destroy();
    await until(() => users.size === 0);
  },
);

test('the library never shares a connection that has signed in', async () => {
  const { users, upstreams } = await startIntranet();
  const dispatcher = createDispatcher({ upstreams: upstreams.slice(0, 1) });
  afterTest(() => dispatcher.destroy());
  const ask = async (headers = {}) =>
    (await request('http://intranet/', { dispatcher, headers })).body.text();
  expect([await ask(), await ask({ Authorization: 'Negotiate ticket ada' }), await ask()]).toEqual([
    'nobody',
    'ada',
    'nobody',
  ]);
  await until(() => users.size === 0);
});
