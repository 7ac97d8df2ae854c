import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { startBackends, upstreamsOf } from '../lib/backends.js';
import { requirePrograms } from '../lib/machine.js';
import { pick, seeded, times } from '../lib/numbers.js';
import { stopAll, tempDir } from '../lib/processes.js';
import { fixed, must, target } from '../lib/report.js';
import { startRingway } from '../lib/ringway.js';
import { KEY_HEADER, send, Tally, underLoad } from '../lib/traffic.js';
import { descriptorsOf, family, openSockets } from '../lib/usage.js';
import { eventually, pause, until } from '../lib/wait.js';
import { loadReleased } from './checks.js';

const CLIENTS = 48;
const BODY = 'x'.repeat(4096);
/** A frozen backend should be out in 15 s. A GET that has waited twice as long counts as lost. */
const LOST_SECONDS = 30;
const SPARE_DESCRIPTORS = 32;
const BURST_CONNECTIONS = 300;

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

/** Every kind of request under kills, short freezes and reloads, with timeouts that suit such faults. */
async function mixedFaults({ duration, seed }) {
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

/** A step for `underLoad` that sends one GET with a random key. */
function getInto(tally, random) {
  return async (client) => {
    const key = `user-${Math.floor(random() * 10_000)}`;
    tally.add(await send(client, { key, path: '/?ms=20', signal: AbortSignal.timeout(LOST_SECONDS * 1000) }));
  };
}

/** Freezes one backend after another, under the default health check, timeouts and retries. */
async function longFreezes({ freezes, seed }) {
  const backends = await startBackends(4);
  const ringway = await startRingway({ healthCheck: undefined, upstreams: upstreamsOf(backends) });
  const healthy = () => ringway.metric('ringway_upstream_healthy');
  const random = seeded(seed);
  const gets = new Tally();
  let slowest = 0;
  for (let count = 0; count < freezes; count++) {
    await until('every backend to be up', async () => (await healthy()) === backends.length);
    const backend = pick(backends, random);
    await underLoad(ringway.url, CLIENTS, getInto(gets, random), async () => {
      const before = gets.total;
      await until('traffic to flow', () => gets.total > before + 10 * CLIENTS);
      backend.freeze();
      const frozenAt = performance.now();
      const out = await eventually(async () => (await healthy()) < backends.length, LOST_SECONDS);
      slowest = Math.max(slowest, out ? (performance.now() - frozenAt) / 1000 : Number.POSITIVE_INFINITY);
    });
    // Every GET has ended by now, so the thaw cannot rescue one that the proxy left waiting.
    backend.thaw();
  }
  const wentOut = Number.isFinite(slowest);
  const took = wentOut ? `${fixed(slowest, 1)} s` : `still up after ${LOST_SECONDS} s`;
  return [
    must('default check: no GET lost to a freeze', `${gets}`, gets.clean),
    must('default check: a frozen backend goes out', took, wentOut),
    target('default check: it is out within 15 s', took, slowest <= 15),
    await loadReleased(ringway),
  ];
}

/** Lowers the file limit of each of the proxy's processes, and opens more connections than then fit. */
async function starvation({ starveSeconds, seed }, workers) {
  requirePrograms('prlimit');
  const ringway = await startRingway({ workers, upstreams: upstreamsOf(await startBackends(2)) });
  const limits = new Map(
    family(ringway.child.pid).map((pid) => [Number(pid), descriptorsOf(pid).length + SPARE_DESCRIPTORS]),
  );
  for (const [pid, limit] of limits) execFileSync('prlimit', [`--pid=${pid}`, `--nofile=${limit}`]);
  const dead = () => {
    const living = family(ringway.child.pid).map(Number);
    return ringway.child.alive
      ? [...limits.keys()].filter((pid) => !living.includes(pid)).length
      : limits.size;
  };

  const { hostname, port } = new URL(ringway.url);
  const burst = times(BURST_CONNECTIONS, (index) => {
    const socket = connect(Number(port), hostname).on('error', () => {});
    socket.resume().write(`GET /?ms=20 HTTP/1.1\r\nHost: soak\r\n${KEY_HEADER}: user-${index}\r\n\r\n`);
    return socket;
  });
  let starved = false;
  const end = performance.now() + starveSeconds * 1000;
  while (performance.now() < end) {
    starved ||= [...limits].some(([pid, limit]) => descriptorsOf(pid).length >= limit);
    await pause(0.1);
    // More clients keep coming, to take any descriptor that the proxy has freed.
    burst.push(...times(4, () => connect(Number(port), hostname).on('error', () => {})));
  }
  for (const socket of burst) socket.destroy();

  let gets;
  const recovered = await eventually(async () => {
    gets = new Tally();
    await underLoad(ringway.url, 4, getInto(gets, seeded(seed)), () => pause(0.5));
    return gets.clean || !ringway.child.alive;
  });
  const name = `out of descriptors, ${workers} worker${workers > 1 ? 's' : ''}`;
  return [
    must(`${name}: a process reaches its limit`, starved ? 'yes' : 'no', starved),
    must(`${name}: no process dies`, `${dead()} of ${limits.size}`, dead() === 0),
    must(`${name}: no failed GET afterwards`, `${gets}`, recovered && gets.clean),
  ];
}

export async function soak(options) {
  const parts = [mixedFaults, longFreezes, () => starvation(options, 1), () => starvation(options, 2)];
  const checks = [];
  for (const part of parts) {
    checks.push(...(await part(options)));
    await stopAll();
  }
  return checks;
}
