import { randomUUID } from 'node:crypto';
import { startBackends } from '../lib/backends.js';
import { times } from '../lib/numbers.js';
import { table, target } from '../lib/report.js';
import { pause, until } from '../lib/wait.js';
import { openWebSocket } from '../lib/websocket.js';
import { startProxies } from './proxies.js';

const ROOMS = 200;

/** A client in a room. As a real one does, it comes back when its stream is closed. */
class Member {
  /** Undefined while it is away. */
  backend;
  /** The backend of each stream that was closed on it. */
  closedOn = [];
  #socket;
  #left = false;

  constructor(url, room) {
    void this.#stay(url, room);
  }

  async #stay(url, room) {
    for (; !this.#left; await pause(0.25)) {
      const joined = await openWebSocket(url, room).catch(() => undefined);
      if (!joined) continue;
      this.#socket = joined.socket;
      this.backend = joined.backend;
      await new Promise((resolve) => joined.socket.once('close', resolve));
      this.closedOn.push(this.backend);
      this.backend = undefined;
    }
  }

  leave() {
    this.#left = true;
    this.#socket?.terminate();
  }
}

/** Waits until new keys reach exactly these backends, which shows that the proxy has taken a change in. */
function untilServing({ name, url }, backends) {
  const wanted = backends.filter(({ drain }) => !drain).map(({ id }) => id);
  const visit = async () => {
    const joined = await openWebSocket(url, randomUUID()).catch(() => undefined);
    joined?.socket.terminate();
    return joined?.backend;
  };
  return until(`${name} to serve from ${wanted.join(', ')}`, async () => {
    await pause(0.5);
    const reached = new Set(await Promise.all(times(12 * wanted.length, visit)));
    return reached.size === wanted.length && wanted.every((id) => reached.has(id));
  });
}

const reloadTo = (choose) => (proxies, backends) =>
  Promise.all(
    proxies.map(async (proxy) => {
      await proxy.change(choose(backends));
      await untilServing(proxy, choose(backends));
    }),
  );

async function crashAndRecover(proxies, backends, members) {
  const [victim] = backends;
  await victim.kill();
  await until('all clients to come back', () =>
    members.every(({ backend }) => backend && backend !== victim.id),
  );
  await victim.start();
  await Promise.all(proxies.map((proxy) => untilServing(proxy, backends.slice(0, 4))));
  return { crashed: victim.id };
}

const CHANGES = {
  '4 to 5': reloadTo((backends) => backends.slice(0, 5)),
  '4 to 8': reloadTo((backends) => backends),
  'a drain': reloadTo(([first, ...others]) => [{ ...first, drain: true }, ...others.slice(0, 3)]),
  'a crash and recovery': crashAndRecover,
};

/** Nothing here is timed, so all proxies go through a change together. Gives the counts of each. */
async function undergo(change, peers, backends) {
  const proxies = await startProxies(peers, backends.slice(0, 4), { websockets: true, rooms: true });
  const everyone = [];
  const allIn = () => until('all clients to join', () => everyone.every(({ backend }) => backend));
  const fillRooms = async () => {
    const joiners = proxies.map(({ url }) => times(ROOMS, (room) => new Member(url, `room-${room}`)));
    everyone.push(...joiners.flat());
    await allIn();
    return joiners;
  };
  try {
    const first = await fillRooms();
    const { crashed } = await change(proxies, backends, everyone);
    await allIn();
    const second = await fillRooms();
    return proxies.map((_, index) => ({
      split: first[index].filter(({ backend }, room) => backend !== second[index][room].backend).length,
      closed: [...first[index], ...second[index]]
        .flatMap(({ closedOn }) => closedOn)
        .filter((id) => id !== crashed).length,
    }));
  } finally {
    for (const member of everyone) member.leave();
    await Promise.all(proxies.map(({ child }) => child.stop()));
  }
}

export async function rooms(chosen) {
  const peers = chosen.filter(({ reloads }) => reloads);
  if (peers.length === 0) return [];
  const backends = await startBackends(8);
  const rows = peers.map(({ name }) => ({ proxy: name }));
  const checks = [];
  for (const [name, change] of Object.entries(CHANGES)) {
    for (const [index, { split, closed }] of (await undergo(change, peers, backends)).entries()) {
      rows[index][name] = `${split} / ${closed}`;
      if (peers[index].name !== 'ringway') continue;
      checks.push(
        target(
          `${name}: no room split, no healthy stream closed`,
          `${split} split, ${closed} closed`,
          split + closed === 0,
        ),
      );
    }
  }
  table(`${ROOMS} WebSocket rooms: rooms split / streams to healthy backends closed`, rows);
  return checks;
}
