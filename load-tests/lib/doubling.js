import { newSessions, visit } from './cannon.js';

export const SESSIONS = 1000;

/** Opens sessions on half of the backends, restarts the proxy with all of them, and counts what moves. */
export async function doublePool(peer, backends, sticky, sessions = SESSIONS) {
  const old = backends.slice(0, backends.length / 2);
  const small = await peer.start(old, { sticky, patient: true });
  const before = await visit(small.url, newSessions(sessions));
  await small.child.stop();

  const large = await peer.start(backends, { sticky, patient: true });
  const after = await visit(large.url, [...before.values()]);
  const fresh = await visit(large.url, newSessions(sessions, 'newcomer'));
  await large.child.stop();
  return {
    moved: [...before].filter(([key, { id }]) => after.get(key).id !== id).length,
    freshOnNew: [...fresh.values()].filter(({ id }) => !old.some((backend) => backend.id === id)).length,
  };
}
