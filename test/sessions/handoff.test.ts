import type { RequestListener } from 'node:http';
import { expect, test } from 'vitest';
import { startBackends } from '../support/backend.js';
import { send } from '../support/http.js';
import { until } from '../support/ringway.js';
import { sharedProxy, untilHealth } from '../support/shared-proxy.js';
import { BY_KEY, barrier, QUICK_PROBES, ringOf, sendKey, upstreamsOf } from '../support/traffic.js';
import { Session, STICKY } from './session.js';

const serve = sharedProxy({ ...BY_KEY, handoff: true });
const FORGED = { 'Ringway-Owner': 'forged', 'ringway-reason': 'forged' };

async function pool(config: object = {}, first: object = {}) {
  const gate = barrier();
  const tell: RequestListener = (request, response) => {
    if (request.url === '/hold') gate.handler(request, response);
    else response.end(`${request.headers['ringway-owner']} ${request.headers['ringway-reason']}`);
  };
  const backends = await startBackends(3, tell);
  const [owner, ...rest] = upstreamsOf(backends);
  const ringway = await serve({ ...config, upstreams: [{ ...owner, ...first }, ...rest] });
  const key = ringOf(backends).keyFor('b0', 'b1');
  const told = async () => (await sendKey(ringway.url, key, { headers: FORGED })).text;
  return { backends, ringway, gate, key, told };
}

test.each([{}, { handoff: false }, { trustedProxies: ['127.0.0.1'] }])(
  'the owner is told nothing, whatever the client sends, with %j',
  async (config) => {
    const { ringway, told } = await pool(config);
    expect(await told()).toBe('undefined undefined');
    expect((await send(ringway.url, { headers: FORGED })).text).toBe('undefined undefined');
  },
);

test('a stand-in is told that the owner is down', async () => {
  const { backends, ringway, told } = await pool(QUICK_PROBES);
  await backends[0]?.stop();
  await untilHealth(ringway, 'b0', false);
  expect(await told()).toBe('b0 down');
});

test('the second retry still names the owner, once', async () => {
  const { backends, told } = await pool();
  await Promise.all(backends.slice(0, 2).map((backend) => backend.stop()));
  expect(await told()).toBe('b0 down');
});

test('a stand-in is told that the owner is draining', async () => {
  expect(await (await pool({}, { drain: true })).told()).toBe('b0 draining');
});

test('a stand-in is told that the owner is overloaded', async () => {
  const { ringway, gate, key, told } = await pool({ boundedLoad: { slack: 0 } });
  const held = sendKey(`${ringway.url}/hold`, key);
  await until(() => gate.held() === 1);
  expect(await told()).toBe('b0 overloaded');
  gate.release();
  await held;
});

test('for a pinned session the owner is the backend of its pin', async () => {
  const { backends, ringway, key } = await pool(STICKY);
  const first = new Session(key);
  await first.visit(ringway.url);
  await backends[0]?.stop();
  const session = Object.assign(new Session(ringOf(backends).keyFor('b2')), { pin: first.pin });
  expect((await session.visit(ringway.url)).text).toBe('b0 down');
});

test('without the option a stand-in is told nothing', async () => {
  expect(await (await pool({ handoff: false }, { drain: true })).told()).toBe('undefined undefined');
});
