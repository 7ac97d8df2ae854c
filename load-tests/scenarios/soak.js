import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { startBackends, upstreamsOf } from '../lib/backends.js';
import { pick, seeded, times } from '../lib/numbers.js';
import { tempDir } from '../lib/processes.js';
import { fixed, must, target } from '../lib/report.js';
import { startRingway } from '../lib/ringway.js';
import { send, Tally, underLoad } from '../lib/traffic.js';
import { openSockets } from '../lib/usage.js';
import { eventually, pause } from '../lib/wait.js';
import { loadReleased } from './checks.js';

const CLIENTS = 48;
const BODY = 'x'.repeat(4096);

// No GET may fail only if a frozen backend times out, a request may try every backend, the budget never
// refuses a retry, and probes that lag behind the faults cannot empty the pool.
const SETTINGS = {
  healthCheck: { path: '/healthz', interval: '1s', timeout: '900ms' },
  passiveHealth: { ejectFor: '1s', maxEjectFor: '4s' },
  whenAllDown: 'try',
  retries: { attempts: 10, budget: '100%', burst: 1000 },
  timeouts: { connect: '2s', response: '2s', idle: '2s' },
};

/** Kills or freezes one of `backends` after another, taking the two faults in turn. */
async function disturb(backends, random, running, counts, freezeFirst) {
  for (let freeze = freezeFirst; running(); freeze = !freeze) {
    await pause(0.2 + random());
    const backend = pick(backends, random);
    if (freeze) {
      counts.freezes++;
      backend.freeze();
      await pause(2 + 2 * random());
      backend.thaw();
    } else {
      counts.kills++;
      await backend.kill();
      await pause(2 * random());
      await backend.start();
    }
  }
}

/** A mix of GETs, streamed GETs, POSTs and requests that their client abandons. */
function mixedTraffic(seed) {
  const randoms = times(CLIENTS, (index) => seeded(seed * 1000 + index));
  const seen = { gets: new Tally(), cut: 0, aborted: 0, posts: 0, damaged: 0 };
  const step = async (client, index) => {
    const random = randoms[index];
    const key = `user-${Math.floor(random() * 10_000)}`;
    const path = `${random() < 0.2 ? '/stream' : '/'}?ms=${Math.floor(random() * 40)}`;
    const signal = random() < 0.1 ? AbortSignal.timeout(Math.floor(random() * 40)) : undefined;
    const post = random() < 0.25 && { method: 'POST', body: BODY, path: `${path}&post=${seen.posts++}` };
    const reply = await send(client, { key, path, signal, ...post });
    if (reply.failure && signal?.aborted) seen.aborted++;
    else if (reply.cutShort) seen.cut++;
    else if (!post) seen.gets.add(reply);
    else if (!reply.failure && reply.received !== BODY.length) seen.damaged++;
  };
  return { seen, step };
}

export async function soak({ duration, seed }) {
  const journal = join(tempDir(), 'posts');
  writeFileSync(journal, '');
  const backends = await startBackends(7, journal);
  // b0 and b1 are always well, b2 to b5 suffer the faults, and reloads add and remove b6.
  const config = (turn) => ({
    ...SETTINGS,
    upstreams: upstreamsOf(backends.slice(0, 6 + (turn % 2))).map((upstream, index) => ({
      ...upstream,
      weight: 1 + ((turn + index) % 3),
    })),
  });
  const ringway = await startRingway(config(0), { inspect: true });
  const { pid } = ringway.child;
  const socketsBefore = openSockets(pid);

  const { seen, step } = mixedTraffic(seed);
  const counts = { kills: 0, freezes: 0, reloads: 0 };
  const end = performance.now() + duration * 1000;
  const running = () => performance.now() < end;
  const reloadEverySecond = async () => {
    while (running()) await Promise.all([pause(1), ringway.reload(config(++counts.reloads))]);
  };
  const [heapEarly] = await underLoad(ringway.url, CLIENTS, step, () =>
    Promise.all([
      pause(duration / 4).then(() => ringway.ask('heap')),
      reloadEverySecond(),
      disturb(backends.slice(2, 4), seeded(seed), running, counts, false),
      disturb(backends.slice(4, 6), seeded(-seed), running, counts, true),
    ]),
  );

  const released = await loadReleased(ringway);
  let socketsAfter;
  const socketsClosed = await eventually(() => {
    socketsAfter = openSockets(pid);
    return socketsAfter <= socketsBefore;
  });
  const heapLate = await ringway.ask('heap');
  const delivered = readFileSync(journal, 'utf8').split('\n').filter(Boolean);
  const twice = delivered.length - new Set(delivered).size;
  const faults = `${counts.kills} kills, ${counts.freezes} freezes, ${counts.reloads} reloads, ${fixed(seen.aborted)} aborts`;
  return [
    must(`no failed GET (seed ${seed}: ${faults})`, `${seen.gets}; ${seen.cut} bodies cut`, seen.gets.clean),
    must(
      'no POST delivered twice',
      `${twice} of ${fixed(delivered.length)}`,
      delivered.length > 0 && twice === 0,
    ),
    must('no POST body cut and answered', seen.damaged, seen.damaged === 0),
    released,
    must('no growth in sockets', `${socketsBefore} before, ${socketsAfter} after`, socketsClosed),
    target(
      'live heap grows by less than 5 MB',
      `${fixed(heapEarly, 1)} MB after a quarter, ${fixed(heapLate, 1)} MB at the end`,
      heapLate - heapEarly < 5,
    ),
  ];
}
