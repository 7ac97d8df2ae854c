import { startBackends, upstreamsOf } from '../lib/backends.js';
import { must } from '../lib/report.js';
import { PATIENT, startRingway } from '../lib/ringway.js';
import { send, Tally, underLoad } from '../lib/traffic.js';
import { pause, until } from '../lib/wait.js';
import { loadReleased } from './checks.js';

export async function crash({ duration }) {
  const backends = await startBackends(4);
  const [victim] = backends;
  const ringway = await startRingway({ timeouts: PATIENT.timeouts, upstreams: upstreamsOf(backends) });
  const tally = new Tally();
  let key = 0;
  let victimServed = false;
  const step = async (client) => {
    const reply = await send(client, { key: `user-${key++}`, path: '/?ms=20' });
    victimServed ||= reply.id === victim.id;
    tally.add(reply);
  };
  await underLoad(ringway.url, 64, step, async () => {
    await until('traffic on the backend to be killed', () => victimServed);
    await pause(duration / 3);
    await victim.kill();
    await pause((duration * 2) / 3);
  });
  return [must('no failed GET', tally, tally.clean), await loadReleased(ringway)];
}

export async function reloads({ duration }) {
  const upstreams = upstreamsOf(await startBackends(4));
  // Each reload removes one backend, brings another back and changes the weights.
  const config = (turn) => ({
    ...PATIENT,
    upstreams: upstreams
      .map((upstream, index) => ({ ...upstream, weight: 1 + ((turn + index) % 3) }))
      .filter((_, index) => index !== turn % upstreams.length),
  });
  const ringway = await startRingway(config(0));
  const tally = new Tally();
  let key = 0;
  let turns = 0;
  const step = async (client, index) => {
    const post = index % 2 === 0 && { method: 'POST', body: 'x'.repeat(256) };
    tally.add(await send(client, { key: `user-${key++}`, path: '/?ms=20', ...post }));
  };
  await underLoad(ringway.url, 64, step, async () => {
    const end = performance.now() + duration * 1000;
    while (performance.now() < end) {
      await pause(0.1);
      await ringway.reload(config(++turns));
    }
  });
  return [must(`no failed GET or POST in ${turns} reloads`, tally, tally.clean), await loadReleased(ringway)];
}
