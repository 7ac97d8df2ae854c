// The header with which a TCP load balancer names its client: the PROXY protocol, versions 1 and 2.

import { isIP, SocketAddress } from 'node:net';
import { plainAddress } from './addresses.js';

export interface ProxyHeader {
  readonly length: number;
  /** Undefined when it names no IP client: the balancer's own health check, or a client on a Unix socket. */
  readonly source: string | undefined;
}

/** The number is how many bytes there must be before another look is of use. */
export type ParsedHeader = ProxyHeader | number | 'invalid';

const V1_START = Buffer.from('PROXY ');
const V1_MAX = 107;
const V1_LINE =
  /^PROXY (?:UNKNOWN(?: [^\r]*)?|TCP([46]) ([\da-fA-F.:]+) ([\da-fA-F.:]+) (\d{1,5}) (\d{1,5}))\r\n$/;

const V2_START = Buffer.from('\r\n\r\n\0\r\nQUIT\n');
const V2_FIXED = 16;
/** Room for extensions that carry a client's certificate. */
const V2_MAX = 16 * 1024;
const V2_LOCAL = 0x20;
const V2_PROXY = 0x21;
/** The size of the address block by family: none, IPv4, IPv6 and Unix. */
const V2_ADDRESSES = [0, 12, 36, 216];

/** Reads the start of a connection. What cannot become a header is refused without waiting for more. */
export function parseProxyHeader(bytes: Buffer): ParsedHeader {
  if (beginsLike(bytes, V1_START)) return parseV1(bytes);
  return beginsLike(bytes, V2_START) ? parseV2(bytes) : 'invalid';
}

function beginsLike(bytes: Buffer, start: Buffer): boolean {
  return bytes.subarray(0, start.length).equals(start.subarray(0, bytes.length));
}

function parseV1(bytes: Buffer): ParsedHeader {
  const length = bytes.subarray(0, V1_MAX).indexOf('\n') + 1;
  if (length === 0) return bytes.length < V1_MAX ? bytes.length + 1 : 'invalid';
  const match = V1_LINE.exec(bytes.toString('latin1', 0, length));
  if (!match) return 'invalid';
  const [, family, source = '', destination = '', ...ports] = match;
  if (family === undefined) return { length, source: undefined };
  const valid =
    [source, destination].every((address) => isIP(address) === Number(family)) &&
    ports.every((port) => Number(port) <= 65_535);
  return valid ? { length, source: family === '4' ? source : canonical(source) } : 'invalid';
}

function parseV2(bytes: Buffer): ParsedHeader {
  if (bytes.length < V2_FIXED) return bytes.length + 1;
  const command = bytes.readUInt8(12);
  const family = bytes.readUInt8(13) >> 4;
  const transport = bytes.readUInt8(13) & 0xf;
  const length = V2_FIXED + bytes.readUInt16BE(14);
  const sound =
    command === V2_PROXY && transport <= 2 && V2_FIXED + (V2_ADDRESSES[family] ?? Infinity) <= length;
  if (length > V2_MAX || !(sound || command === V2_LOCAL)) return 'invalid';
  if (bytes.length < length) return length;
  // Extensions follow the addresses, and are skipped.
  if (command === V2_LOCAL || transport === 0) return { length, source: undefined };
  if (family === 1) return { length, source: bytes.subarray(V2_FIXED, V2_FIXED + 4).join('.') };
  if (family !== 2) return { length, source: undefined };
  return {
    length,
    source: canonical(bytes.toString('hex', V2_FIXED, V2_FIXED + 16).replace(/.{4}(?!$)/g, '$&:')),
  };
}

/** Spelt as a socket would, so that a client has one key however it arrives. */
function canonical(address: string): string {
  return plainAddress(new SocketAddress({ address, family: 'ipv6' }).address);
}
