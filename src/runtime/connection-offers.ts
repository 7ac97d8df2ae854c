import type { ChildProcess } from 'node:child_process';

/** A connection that has failed to reach a worker this often is closed, as one process would close it. */
const MAX_OFFERS = 4;

const failedOffers = new WeakMap<object, number>();

/**
 * node:cluster offers a worker one connection at a time, and waits for its answer. A worker that is out of
 * file descriptors never sees the offer, so it would never get another. This answers in its place.
 */
export function passOnLostOffers(child: ChildProcess): void {
  let offer: { seq: unknown; handle: object } | undefined;
  const send = child.send;
  child.send = (...args: unknown[]): boolean => {
    const { act, seq } = args[0] as { act?: unknown; seq?: unknown };
    if (act === 'newconn') offer = { seq, handle: args[1] as object };
    return Reflect.apply(send, child, args);
  };
  child.on('internalMessage', ({ cmd }: { cmd?: unknown }) => {
    if (cmd !== 'NODE_HANDLE_NACK' || !offer) return;
    const { seq, handle } = offer;
    offer = undefined;
    const failures = (failedOffers.get(handle) ?? 0) + 1;
    failedOffers.set(handle, failures);
    // The primary closes its copy of an accepted connection, and offers a declined one to the next worker.
    child.emit('internalMessage', { cmd: 'NODE_CLUSTER', ack: seq, accepted: failures >= MAX_OFFERS });
  });
}
