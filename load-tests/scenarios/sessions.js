import { startBackends } from '../lib/backends.js';
import { doublePool } from '../lib/doubling.js';
import { times } from '../lib/numbers.js';
import { fixed, must } from '../lib/report.js';
import { PATIENT, STICKY, startRingway } from '../lib/ringway.js';
import { send, Tally, underLoad } from '../lib/traffic.js';
import { pause, until } from '../lib/wait.js';
import { ringway as ringwayPeer } from '../peers/ringway.js';
import { loadReleased } from './checks.js';

const CLIENTS = 32;
const SESSIONS_PER_CLIENT = 4;

export async function scaleOut({ sessions }) {
  const { moved, freshOnNew } = await doublePool(ringwayPeer, await startBackends(8), true, sessions);
  const outOf = (count) => `${count} of ${fixed(sessions)}`;
  return [
    must('no pinned session moves from 4 to 8 backends', outOf(moved), moved === 0),
    must(
      '40 to 60% of new sessions go to new backends',
      outOf(freshOnNew),
      Math.abs(freshOnNew / sessions - 0.5) <= 0.1,
    ),
  ];
}

export async function rolling({ duration }) {
  const backends = await startBackends(8);
  const old = backends.slice(0, 4);
  const pool = new Map(old.map(({ id, upstream }) => [id, upstream]));
  const config = () => ({ ...PATIENT, sticky: STICKY, upstreams: [...pool.values()] });
  const ringway = await startRingway(config());

  const tally = new Tally();
  const sessions = times(CLIENTS * SESSIONS_PER_CLIENT, (index) => ({ key: `user-${index}` }));
  const turns = times(CLIENTS, () => 0);
  let movedEarly = 0;
  const step = async (client, index) => {
    const session = sessions[index * SESSIONS_PER_CLIENT + (turns[index] % SESSIONS_PER_CLIENT)];
    const post = turns[index] % 3 === 0 && { method: 'POST', body: 'x'.repeat(256) };
    const reply = await send(client, { ...session, path: '/?ms=10', ...post });
    tally.add(reply);
    turns[index]++;
    if (reply.failure) return;
    if (reply.id !== session.id && pool.has(session.id)) movedEarly++;
    session.id = reply.id;
    session.cookie = reply.cookie ?? session.cookie;
  };
  // Every session gets a whole request in at every stage, however slow the machine.
  const dwell = async () => {
    const before = [...turns];
    await pause(duration / (old.length * 3 + 1));
    await until('every session', () =>
      turns.every((turn, index) => turn > before[index] + SESSIONS_PER_CLIENT),
    );
  };
  const change = async (edit) => {
    edit();
    await ringway.reload(config());
    await dwell();
  };
  await underLoad(ringway.url, CLIENTS, step, async () => {
    await dwell();
    for (const [index, { id, upstream }] of old.entries()) {
      const next = backends[old.length + index];
      await change(() => pool.set(next.id, next.upstream));
      await change(() => pool.set(id, { ...upstream, drain: true }));
      await change(() => pool.delete(id));
    }
  });
  const replaced = sessions.filter(({ id }) => pool.has(id)).length;
  return [
    must('no failed request', tally, tally.clean),
    must('no session moves before its backend is removed', movedEarly, movedEarly === 0),
    must(
      'every session ends on a new backend',
      `${replaced} of ${sessions.length}`,
      replaced === sessions.length,
    ),
    await loadReleased(ringway),
  ];
}
