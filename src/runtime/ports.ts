import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import type { Address } from '../config/schema.js';
import { hostPort } from '../http/addresses.js';

const CAUSES: Record<string, string> = {
  EADDRINUSE: 'the port is already in use',
  EACCES: 'permission denied',
  EADDRNOTAVAIL: 'this machine does not have that address',
  ENOTFOUND: 'the host name does not resolve',
  EAI_AGAIN: 'the host name does not resolve',
};

/** Says which setting a failure to listen is about, and why it failed. */
export function listenError(setting: string, { host, port }: Address, error: NodeJS.ErrnoException): Error {
  const where = host === undefined ? `port ${port}` : hostPort(host, port);
  const code = error.code ?? '';
  const cause = Object.hasOwn(CAUSES, code) ? `${CAUSES[code]} (${code})` : error.message;
  return new Error(`cannot listen on ${where} (${setting}): ${cause}`, { cause: error });
}

/** Listens for a moment, and gives the port that it got. Rejects when the address is not free. */
export async function tryPort({ host, port }: Address): Promise<number> {
  const server = createServer((socket) => socket.destroy());
  await once(server.listen({ host, port }), 'listening');
  const bound = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return bound.port;
}
