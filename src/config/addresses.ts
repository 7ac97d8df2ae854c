import { isIP, isIPv6 } from 'node:net';
import { domainToASCII } from 'node:url';
import { hostPort, withoutBrackets } from '../http/addresses.js';
import { ConfigError } from './problem.js';

export interface Address {
  /** Absent: all interfaces. An IPv6 address has no brackets. */
  host?: string | undefined;
  port: number;
}

export const DEFAULT_ADMIN_LISTEN = '127.0.0.1:9901';

/** A DNS name in lower case and Punycode, or an IPv4 address. */
export function parseHostName(text: string): string {
  const name = /^[\p{L}\p{M}\p{N}_.-]+$/u.test(text) ? domainToASCII(text) : '';
  // URL parsing would quietly read 10.0.1 as 10.0.0.1, and 010.0.0.1 as 8.0.0.1.
  const guessed = isIP(name) !== 0 && name !== text;
  if (guessed || name.length > 253 || !/^[\w-]{1,63}(\.[\w-]{1,63})*\.?$/.test(name)) {
    throw new ConfigError('expected a host name or an IP address');
  }
  return name;
}

function parsePort(text: string, min: number): number {
  if (/^\d+(\.0)?$/.test(text) && Number(text) >= min && Number(text) <= 65_535) return Number(text);
  throw new ConfigError(`the port must be from ${min} to 65535`);
}

function splitHost(text: string): { host: string; port: string | undefined } {
  const [, literal, name, port] = /^(?:\[([^\]]*)\]|([^:[\]]*))(?::([^:]*))?$/.exec(text) ?? [];
  if (name !== undefined) return { host: name, port };
  if (literal !== undefined && isIPv6(literal)) return { host: literal.toLowerCase(), port };
  throw new ConfigError('expected host:port, with an IPv6 address in brackets, as in [::1]:3000');
}

export function parseListen(text: string): Address {
  if (/^-?[\d.]+$/.test(text) && !isIP(text)) return { port: parsePort(text, 0) };
  const { host, port } = splitHost(text.replace(/^http:\/\/(.*?)\/?$/i, '$1'));
  if (port === undefined) throw new ConfigError('expected a port or host:port');
  if (host === '' || host === '*') return { port: parsePort(port, 0) };
  return { host: isIP(host) ? host : parseHostName(host), port: parsePort(port, 0) };
}

export function parseRedirect(text: string): 'https' | number {
  if (text.toLowerCase() === 'https') return 'https';
  if (!/^\d/.test(text)) throw new ConfigError('expected https, or the port on which clients reach HTTPS');
  return parsePort(text, 1);
}

/** Linux keeps a socket's path in 108 bytes, the last of them a NUL. */
const MAX_SOCKET_PATH = 107;

function parseSocketUrl(text: string): string {
  const path = text.replace(/^unix:(\/\/(?=\/))?/i, '');
  if (!/^\/[^/]/.test(path) || /\p{Cc}|\/$/u.test(path)) {
    throw new ConfigError('expected the absolute path of a socket, as in unix:/run/app.sock');
  }
  if (Buffer.byteLength(path) > MAX_SOCKET_PATH) {
    throw new ConfigError(`the path of a socket can have at most ${MAX_SOCKET_PATH} bytes`);
  }
  return `unix:${path}`;
}

/** The origin of an upstream, or its Unix socket. The scheme may be left out. */
export function parseOrigin(text: string): string {
  // With a port after it, unix is a host name.
  if (/^unix:(?!\d+(\.0)?\/*$)/i.test(text)) return parseSocketUrl(text);
  const [, scheme = 'http', authority = '', rest = ''] =
    /^(?:([a-z][a-z\d+.-]*):\/\/)?([^/?#]*)(.*)$/is.exec(text) ?? [];
  if (!/^https?$/i.test(scheme))
    throw new ConfigError('the URL must start with http:// or https://, or be unix:/PATH');
  if (text.includes('@')) throw new ConfigError('the URL must not hold a user name or password');
  if (/^\d*$|:$/.test(authority)) throw new ConfigError('expected a URL such as http://10.0.0.1:3000');
  const { host, port } = splitHost(authority);
  const name = isIPv6(host) ? `[${host}]` : parseHostName(host);
  const origin = `${scheme}://${name}${port === undefined ? '' : `:${parsePort(port, 1)}`}`;
  if (!/^\/*$/.test(rest)) {
    throw new ConfigError('the URL must have no path or query, as each request keeps its own');
  }
  if (!URL.canParse(origin)) throw new ConfigError('expected a URL such as http://10.0.0.1:3000');
  return new URL(origin).origin;
}

export function parseCidr(text: string): string {
  const [, address = '', bits] = /^([^/%]*)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const family = isIP(address);
  if (family === 0 || Number(bits ?? 0) > (family === 4 ? 32 : 128)) {
    throw new ConfigError('expected an IP address or a CIDR range such as 10.0.0.0/8');
  }
  return text.toLowerCase();
}

export function parseDnsServer(text: string): string {
  if (isIP(text)) return text;
  const { host, port } = splitHost(text);
  if (!isIP(host)) throw new ConfigError('expected an IP address, with or without a port');
  if (port === undefined) return host;
  return hostPort(host, parsePort(port, 1));
}

/** The host of a route, in the form in which a `Host` header carries it. */
export function parseHostPattern(text: string): string {
  if (isIPv6(withoutBrackets(text)) && !text.includes('%')) {
    return new URL(`http://[${withoutBrackets(text)}]`).hostname;
  }
  if (/[:/]/.test(text)) throw new ConfigError('expected a host alone, without scheme, port or path');
  const wildcard = text.startsWith('*.') ? '*.' : '';
  const name = text.slice(wildcard.length);
  if (name.includes('*')) {
    throw new ConfigError(
      'a wildcard must be the first label, as in *.example.com; leave host out to match any',
    );
  }
  return wildcard + parseHostName(name).replace(/\.$/, '');
}

const LOOPBACK = new Map([
  ['0.0.0.0', '127.0.0.1'],
  ['::', '::1'],
]);

/** Where a program on the same machine reaches a listener: on loopback, if it has every interface. */
export function reachable({ host = '0.0.0.0', port }: Address): string {
  return hostPort(LOOPBACK.get(host) ?? host, port);
}
