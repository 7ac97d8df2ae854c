import { isIP, type Socket } from 'node:net';
import { createSecureContext } from 'node:tls';
import { buildConnector } from 'undici';
import type { PoolConfig } from '../config/schema.js';
import { withoutBrackets } from '../http/addresses.js';
import type { Backend } from './backend.js';

/** Opens connections to a pool's backends. It takes the address from the backend, never from a request. */
export class Dialer {
  /** Equal for two dialers whose connections can stand in for each other. */
  readonly identity: string;
  readonly #connect: buildConnector.connector;
  readonly #serverName: string | undefined;

  constructor({ upstreamTls, timeouts }: PoolConfig) {
    const { ca, cert, key, serverName } = upstreamTls;
    const trust = ca || cert ? { secureContext: createSecureContext({ ca, cert, key }) } : {};
    // A resumed TLS session skips the name check, and several backends can share one name.
    this.#connect = buildConnector({ ...trust, timeout: timeouts.connect, maxCachedSessions: 0 });
    this.#serverName = serverName;
    this.identity = JSON.stringify(upstreamTls);
  }

  /** Returns the socket at once, so that it can be given up on while it connects. */
  dial(backend: Backend, done: buildConnector.Callback): Socket {
    const { hostname, host, protocol, port } = new URL(backend.url);
    const name = this.#serverName ?? backend.name;
    const options = {
      hostname: withoutBrackets(hostname),
      host,
      protocol,
      port,
      servername: name === undefined || isIP(name) ? undefined : name,
    };
    return this.#connect(options, done) as unknown as Socket;
  }
}

/** The backend's own `Host` value. */
export function authorityOf(backend: Pick<Backend, 'url' | 'name'>): string {
  const { host, port } = new URL(backend.url);
  if (backend.name === undefined) return host;
  return port ? `${backend.name}:${port}` : backend.name;
}
