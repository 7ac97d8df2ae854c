import type { Socket } from 'node:net';

/** Once one side has said all, the other may stay silent this long before both are closed. */
const HALF_CLOSED_MS = 10_000;

/** Joins two sockets byte for byte, until either closes or both are silent for `idleMs` (0: for ever). */
export function tunnel(client: Socket, backend: Socket, idleMs: number): void {
  join(client, backend);
  join(backend, client);
  // Bytes in either direction pass this socket.
  client.setTimeout(idleMs);
}

function join(from: Socket, to: Socket): void {
  const cut = (): void => {
    from.destroy();
    to.destroy();
  };
  const finish = (): void => {
    to.destroySoon();
    to.setTimeout(HALF_CLOSED_MS);
  };
  from.allowHalfOpen = true;
  from.on('error', cut).on('timeout', cut).on('close', finish);
  from.on('end', () => to.setTimeout(HALF_CLOSED_MS));
  from.pipe(to);
}
