import { expect } from 'vitest';
import type { WebSocket } from 'ws';
import { type Ringway, until } from '../support/ringway.js';
import { makeKeys, QUICK_PROBES, upstreamsOf } from '../support/traffic.js';
import { ask, openSocket, type SocketBackend, startSocketBackend } from '../support/websocket.js';

export const BY_ROOM = { hash: { key: 'query:room' } };

export interface Member {
  socket: WebSocket;
  /** The id of the backend that it reached. */
  backend: string;
  /** The close code. */
  closed: Promise<number>;
}

/** Joins a room. Like a real client, it tries again when told to come back later. */
export async function join(url: string, room: string): Promise<Member> {
  const { socket } = await until(() =>
    openSocket(`${url}/?room=${encodeURIComponent(room)}`).catch((error) => {
      expect(error.message).toContain('503');
      return undefined;
    }),
  );
  const closed = new Promise<number>((resolve) => socket.once('close', resolve));
  const answer = await Promise.race([ask(socket, ''), closed]);
  if (typeof answer === 'string') return { socket, closed, backend: answer.slice(0, -1) };
  // Its room moved between the handshake and the answer.
  expect(answer).toBe(1012);
  return join(url, room);
}

export const isOpen = ({ socket }: Member) => socket.readyState === socket.OPEN;

export const startRoomBackends = (count: number) =>
  Promise.all(makeKeys(count, 'app').map((id) => startSocketBackend(id)));

export const CHANGES = ['4 to 5 backends', '4 to 8 backends', 'a drain', 'a crash and recovery'] as const;

/**
 * Opens 200 rooms, makes the change on one replica after the other, and has a second client join each room
 * through the last of them. Between two replicas' reloads, 50 more rooms open on the one that has changed.
 */
export async function splitBy(
  change: (typeof CHANGES)[number],
  config: object,
  start: (config: object) => Promise<Ringway[]>,
) {
  const backends = await startRoomBackends(8);
  const all = upstreamsOf(backends);
  const base = { ...QUICK_PROBES, log: { access: false }, ...config };
  const replicas = await start({ ...base, upstreams: all.slice(0, 4) });
  const through = (index: number) => (replicas[index % replicas.length] as Ringway).url;
  const rooms = makeKeys(200, 'room');
  const first = await Promise.all(rooms.map((room, index) => join(through(index), room)));
  let apart = 0;

  if (change === 'a crash and recovery') {
    const victim = backends[0] as SocketBackend;
    const health = (up: number) =>
      Promise.all(
        replicas.map((each) => until(async () => (await each.metric('ringway_upstream_healthy')) === up)),
      );
    await victim.stop();
    await health(3);
    for (const [index, member] of first.entries()) {
      if (member.backend === victim.id) first[index] = await join(through(index), rooms[index] as string);
    }
    await victim.start();
    await health(4);
  } else {
    const drained = [{ ...all[0], drain: true }, ...all.slice(1, 4)];
    const upstreams = change === 'a drain' ? drained : all.slice(0, change === '4 to 5 backends' ? 5 : 8);
    const early: Promise<Member>[] = [];
    for (const replica of replicas) {
      await replica.reload({ ...base, upstreams });
      if (replica === replicas.at(-1)) break;
      const more = makeKeys(50, 'new-room');
      rooms.push(...more);
      first.push(...(await Promise.all(more.map((room) => join(replica.url, room)))));
      // These reach a replica that may not know their room's backend yet.
      early.push(...more.map((room) => join(through(1), room)));
    }
    apart += (await Promise.all(early)).filter(
      ({ backend }, index) => backend !== first[200 + index]?.backend,
    ).length;
  }

  const second = await Promise.all(rooms.map((room, index) => join(through(index + 1), room)));
  return {
    split: apart + second.filter(({ backend }, index) => backend !== first[index]?.backend).length,
    closed: first.filter((member) => !isOpen(member)).length,
  };
}
