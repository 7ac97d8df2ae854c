// Opens sockets to backends. The address comes from the backend, never from a request.

import { connect, isIP, type Socket } from 'node:net';
import { connect as connectTls, createSecureContext, type SecureContext, TLSSocket } from 'node:tls';
import { buildConnector } from 'undici';
import type { Backend } from '../balancer/backend.js';
import type { PoolConfig } from '../config/schema.js';
import { socketPathOf, withoutBrackets } from '../http/addresses.js';
import { withReusedBuffers } from './read-buffers.js';
import type { Dial } from './transport.js';

type Target = Pick<Backend, 'url' | 'name'>;

/** The URL that HTTP speaks to. A Unix socket has no host of its own. */
export function originOf({ url }: Target): URL {
  return new URL(socketPathOf(url) === undefined ? url : 'http://localhost');
}

/** Makes the dials of one pool's settings. */
export class Dialer {
  readonly #config: PoolConfig;
  readonly #trust: { secureContext?: SecureContext };

  constructor(config: PoolConfig) {
    const { ca, cert, key } = config.upstreamTls;
    this.#config = config;
    this.#trust = ca || cert ? { secureContext: createSecureContext({ ca, cert, key }) } : {};
  }

  http1(backend: Target): Dial {
    const { hostname, host, protocol, port } = originOf(backend);
    const servername = this.#serverName(backend);
    const options = { hostname: withoutBrackets(hostname), host, protocol, port, servername };
    const settings = {
      ...this.#trust,
      socketPath: socketPathOf(backend.url),
      timeout: this.#config.timeouts.connect,
      // A resumed TLS session skips the name check, and several backends can share one name.
      maxCachedSessions: 0,
    };
    const open = (connected: Parameters<Dial>[0], reading?: object): Socket =>
      buildConnector({ ...settings, ...reading })(options, (...[error]) =>
        connected(error),
      ) as unknown as Socket;
    // TLS decrypts into memory of its own.
    return protocol === 'https:'
      ? open
      : (connected) => withReusedBuffers((reading) => open(connected, reading));
  }

  /** undici's connector cannot offer HTTP/2 alone. The transport times the connecting. */
  http2(backend: Target): Dial {
    const { hostname, protocol, port } = originOf(backend);
    const secure = protocol === 'https:';
    const path = socketPathOf(backend.url);
    const host = withoutBrackets(hostname);
    const address = { host, port: Number(port || (secure ? 443 : 80)) };
    const servername = this.#serverName(backend) ?? (isIP(host) ? undefined : host);
    return (connected) => {
      const socket = secure
        ? connectTls({ ...address, ...this.#trust, servername, ALPNProtocols: ['h2'] })
        : connect(path === undefined ? address : { path });
      socket.setKeepAlive(true, 60_000).once('error', connected);
      return socket.once(secure ? 'secureConnect' : 'connect', () => {
        socket.off('error', connected);
        connected(alpnError(socket));
      });
    };
  }

  #serverName(backend: Target): string | undefined {
    const name = this.#config.upstreamTls.serverName ?? backend.name;
    return name === undefined || isIP(name) ? undefined : name;
  }
}

/** Null unless TLS has settled on another protocol than HTTP/2. */
function alpnError(socket: Socket): Error | null {
  if (!(socket instanceof TLSSocket) || socket.alpnProtocol === 'h2') return null;
  return Object.assign(new Error('the backend does not offer HTTP/2'), { code: 'ERR_TLS_NO_HTTP2' });
}
