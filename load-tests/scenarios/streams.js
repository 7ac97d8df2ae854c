import { once } from 'node:events';
import { Readable } from 'node:stream';
import { request } from 'undici';
import { WebSocket } from 'ws';
import { startBackends, upstreamsOf } from '../lib/backends.js';
import { digestOfPattern, digestSlowly, pattern } from '../lib/bytes.js';
import { times } from '../lib/numbers.js';
import { fixed, must, target } from '../lib/report.js';
import { PATIENT, startRingway } from '../lib/ringway.js';
import { KEY_HEADER } from '../lib/traffic.js';
import { fileLimit, metered, openSockets, usage } from '../lib/usage.js';
import { eventually, pause } from '../lib/wait.js';
import { loadReleased } from './checks.js';

export async function transfer({ mebibytes }) {
  const expected = digestOfPattern(mebibytes);
  const ringway = await startRingway({ ...PATIENT, upstreams: upstreamsOf(await startBackends(1)) });
  const { result, megabytes, megabytesBefore } = await metered(ringway.child.pid, async () => {
    const body = Readable.from(pattern(mebibytes), { objectMode: false });
    const up = await (await request(`${ringway.url}/upload`, { method: 'POST', body })).body.text();
    const down = await digestSlowly((await request(`${ringway.url}/download?mebibytes=${mebibytes}`)).body);
    return { up, down };
  });
  const growth = megabytes - megabytesBefore;
  return [
    ...Object.entries(result).map(([direction, digest]) =>
      must(`${fixed(mebibytes)} MiB ${direction}: SHA-256 matches`, digest.slice(0, 12), digest === expected),
    ),
    target('memory grows by less than 100 MB', `${fixed(growth)} MB`, growth < 100),
    await loadReleased(ringway),
  ];
}

async function echoes(socket, text) {
  if (socket.readyState !== WebSocket.OPEN) return false;
  socket.send(text);
  const answer = once(socket, 'message', { signal: AbortSignal.timeout(30_000) });
  const [data] = await answer.catch(() => []);
  return String(data) === text;
}

export async function websockets({ sockets: wanted, duration }) {
  // Ringway needs two descriptors for each tunnel.
  const count = Math.min(wanted, Math.floor((fileLimit() - 200) / 2));
  const ringway = await startRingway({ ...PATIENT, upstreams: upstreamsOf(await startBackends(2)) });
  const { pid } = ringway.child;
  const before = { megabytes: usage(pid).megabytes, sockets: openSockets(pid) };

  const sockets = [];
  await Promise.all(
    times(50, async () => {
      while (sockets.length < count) {
        const headers = { [KEY_HEADER]: `user-${sockets.length}` };
        const socket = new WebSocket(ringway.url.replace('http', 'ws'), { headers });
        sockets.push(socket.on('error', () => socket.terminate()));
        await once(socket, 'open');
      }
    }),
  );
  await pause(duration);
  const kilobytes = ((usage(pid).megabytes - before.megabytes) * 1000) / count;
  const idleLoad = await loadReleased(ringway);
  const alive = (await Promise.all(sockets.map((socket, index) => echoes(socket, `#${index}`)))).filter(
    Boolean,
  );
  for (const socket of sockets) socket.terminate();
  const closed = await eventually(() => openSockets(pid) <= before.sockets);

  const limited = count < wanted ? ` (the most that a file limit of ${fileLimit()} allows)` : '';
  return [
    must(
      `${fixed(count)} WebSockets${limited} echo after ${duration} s idle`,
      `${fixed(alive.length)}, at ${fixed(kilobytes, 1)} kB resident each`,
      alive.length === count,
    ),
    { ...idleLoad, what: 'open tunnels count as no load' },
    must('their sockets are released', `${before.sockets} before, ${openSockets(pid)} after`, closed),
  ];
}
