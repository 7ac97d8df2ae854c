// Probes over HTTP/2: a GET, or a call of gRPC's standard health service.

import { type ClientHttp2Stream, connect, type IncomingHttpHeaders } from 'node:http2';
import type { Socket } from 'node:net';
import { PREFACE, toHttp2Headers } from '../http/http2.js';

export type Finish = (ok: boolean, cause: string | Error, draining?: boolean) => void;

/** The preface and an empty SETTINGS frame, which a server's HTTP/2 layer answers by itself. */
export const HTTP2_SIGN_OF_LIFE: string = `${PREFACE}\0\0\0\x04\0\0\0\0\0`;

/** An uncompressed message of no bytes, which asks about the server as a whole. */
const EMPTY_MESSAGE = Buffer.alloc(5);
/** The values of `HealthCheckResponse.status`. */
const SERVING_STATUSES = ['UNKNOWN', 'SERVING', 'NOT_SERVING', 'SERVICE_UNKNOWN'];

/** `headers` has `host` and the pseudo-headers other than `:authority`. */
export function openStream(
  socket: Socket,
  headers: Record<string, string>,
  finish: Finish,
): ClientHttp2Stream {
  const fail = (error: Error): void => finish(false, error);
  const { host, ...rest } = toHttp2Headers(Object.entries(headers).flat());
  const session = connect(`${'encrypted' in socket ? 'https' : 'http'}://backend`, {
    createConnection: () => socket,
    settings: { enablePush: false },
  });
  const stream = session.on('error', fail).request({ ...rest, ':authority': host });
  return stream.on('error', fail).on('close', () => finish(false, 'closed without an answer'));
}

export function checkGrpc(socket: Socket, headers: Record<string, string>, finish: Finish): void {
  const call = {
    ':method': 'POST',
    ':path': '/grpc.health.v1.Health/Check',
    'content-type': 'application/grpc',
    te: 'trailers',
  };
  const stream = openStream(socket, { ...headers, ...call }, finish);
  let ending: IncomingHttpHeaders = {};
  let start = Buffer.alloc(0);
  stream.on('response', (head) => {
    if (head[':status'] !== 200) finish(false, `status ${head[':status']}`);
    ending = head;
  });
  stream.on('trailers', (trailers) => {
    ending = trailers;
  });
  stream.on('data', (chunk: Buffer) => {
    if (start.length < 7) start = Buffer.concat([start, chunk]);
  });
  stream.on('end', () => {
    const code = Number.parseInt(String(ending['grpc-status']), 10);
    if (code !== 0) return finish(false, Number.isNaN(code) ? 'no grpc-status' : `grpc-status ${code}`);
    // After five bytes of framing comes the tag of field 1, and its value. A value of 0 is left out.
    const status = start[0] === 0 && start[5] === 0x08 ? SERVING_STATUSES[start[6] ?? 0] : undefined;
    finish(status === 'SERVING', status ?? 'UNKNOWN');
  });
  stream.end(EMPTY_MESSAGE);
}
