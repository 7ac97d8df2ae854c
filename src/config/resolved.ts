// The config as the rest of Ringway sees it: plain JSON data with defaults filled in, durations in
// milliseconds, sizes in bytes and PEM files read to text.
import type { PlacementOptions } from '../placement/placement.js';

export interface Address {
  /** Absent: all interfaces. An IPv6 address has no brackets. */
  host?: string | undefined;
  port: number;
}

export interface Config {
  listen: Address;
  admin: { listen: Address; token?: string | undefined };
  workers: number | 'auto';
  log: { level: 'debug' | 'info' | 'warn' | 'error' | 'silent'; access: boolean };
  /** CIDR ranges or single addresses. */
  trustedProxies: string[];
  tls?: { cert: string; key: string } | undefined;
  limits: {
    headerSize: number;
    /** 0: no limit. So too for `connections` and `bodyTimeout`. */
    bodySize: number;
    connections: number;
    headerTimeout: number;
    bodyTimeout: number;
    keepAlive: number;
  };
  shutdown: { delay: number; timeout: number };
  /** The routes in file order, then the top-level upstreams, if any, as the pool `default`. */
  pools: PoolConfig[];
}

/** A header's name is in lower case. */
export type KeySource =
  | { type: 'header' | 'cookie' | 'query'; name: string }
  | { type: 'path'; pattern?: string | undefined }
  | { type: 'uri' | 'host' | 'ip' | 'none' };

export type SessionSource = { type: 'header' | 'cookie'; name: string };

export interface PoolConfig {
  name: string;
  /** Lower case, with `*.` wildcards. Empty: any host. */
  hosts: string[];
  /** No trailing slash. Empty: any path. */
  path: string;
  stripPrefix: boolean;
  hash: PlacementOptions & { key: KeySource[] };
  boundedLoad: false | { factor: number; slack: number; hotKey: number };
  healthCheck:
    | false
    | {
        path?: string | undefined;
        host?: string | undefined;
        headers: Record<string, string>;
        /** Inclusive ranges. */
        statuses: [number, number][];
        interval: number;
        timeout: number;
        rise: number;
        fall: number;
      };
  passiveHealth:
    | false
    | { failures: number; ejectFor: number; maxEjectFor: number; maxEjected: number; count5xx: boolean };
  whenAllDown: 'reject' | 'try';
  retries: { attempts: number; budget: number; burst: number };
  /** `response` and `idle` may be 0: no limit. */
  timeouts: { connect: number; response: number; idle: number };
  /** 0: no limit. */
  maxInFlight: number;
  slowStart: number;
  handoff: boolean;
  sticky?:
    | {
        cookie: string;
        /** The application's id that carries the pin, in place of `cookie`. */
        inside?: SessionSource | undefined;
        whenLost: 'move' | 'fail';
        partitioned: boolean;
        /** The first one signs. */
        secrets: string[];
        /** 0: the browser session. */
        maxAge: number;
        path: string;
        domain?: string | undefined;
        sameSite: 'lax' | 'strict' | 'none';
        secure: boolean | 'auto';
      }
    | undefined;
  headers: {
    /** Names in `set` are spelt as the user wrote them; those in `remove` are in lower case. */
    request: { set: Record<string, string>; remove: string[] };
    response: { set: Record<string, string>; remove: string[] };
    host: 'client' | 'upstream';
    /** Lower case, as is `requestId`. */
    upstream?: string | undefined;
    requestId: string | false;
  };
  upstreamTls: {
    ca?: string | undefined;
    serverName?: string | undefined;
    cert?: string | undefined;
    key?: string | undefined;
  };
  discovery: { minTtl: number; maxTtl: number; servers: string[] };
  upstreams: UpstreamConfig[];
}

export interface UpstreamConfig {
  id: string;
  /** An origin, without a trailing slash. */
  url: string;
  weight: number;
  zone?: string | undefined;
  backup: boolean;
  drain: boolean;
  /** Inclusive ranges. */
  slots?: [number, number][] | undefined;
  resolve: false | 'address' | 'srv';
}
