import { once } from 'node:events';
import { connect } from 'node:tls';
import { expect, test } from 'vitest';
import { startBackend } from '../support/backend.js';
import { ca, loopback } from '../support/certificates.js';
import { afterTest } from '../support/cleanup.js';
import { startRingway, until } from '../support/ringway.js';

// The frames are written by hand, because node:http2 opens its window as soon as data comes.
const [DATA, HEADERS, RST_STREAM, SETTINGS, PING, WINDOW_UPDATE] = [0, 1, 3, 4, 6, 8] as const;
const [END_STREAM, END_HEADERS] = [1, 4] as const;
const PREFACE = 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n';
/** GET https://a/, in HPACK. */
const GET = Buffer.from('828784010161', 'hex');
const FIRST_WINDOW = 65_535;

function frame(type: number, flags: number, stream: number, payload = Buffer.alloc(0)): Buffer {
  const head = Buffer.from([0, 0, payload.length, type, flags, 0, 0, 0, stream]);
  return Buffer.concat([head, payload]);
}

function framesIn(bytes: Buffer) {
  const frames = [];
  for (let at = 0; at + 9 <= bytes.length; at += 9 + bytes.readUIntBE(at, 3)) {
    const [length, type, flags] = [bytes.readUIntBE(at, 3), bytes[at + 3], bytes.readUInt8(at + 4)];
    frames.push({ length, type, flags, stream: bytes.readUInt32BE(at + 5) });
  }
  return frames;
}

test('a response whose last byte fills the window is ended, not reset', async () => {
  const { upstream } = await startBackend('a', (_request, response) =>
    response.end('x'.repeat(FIRST_WINDOW)),
  );
  const ringway = await startRingway(
    { tls: { cert: 'cert.pem', key: 'key.pem' }, upstreams: [upstream] },
    { files: { 'cert.pem': loopback.cert, 'key.pem': loopback.key } },
  );
  const socket = connect({ host: '127.0.0.1', port: ringway.port, ca, ALPNProtocols: ['h2'] });
  afterTest(() => socket.destroy());
  const chunks: Buffer[] = [];
  socket.on('data', (chunk) => chunks.push(chunk));
  const received = (wanted: number) => framesIn(Buffer.concat(chunks)).filter(({ type }) => type === wanted);
  await once(socket, 'secureConnect');
  socket.write(PREFACE);
  socket.write(frame(SETTINGS, 0, 0));
  socket.write(frame(HEADERS, END_STREAM | END_HEADERS, 1, GET));
  await until(() => received(DATA).reduce((sum, { length }) => sum + length, 0) === FIRST_WINDOW);

  // Each ping takes the server's event loop round once, with the window still shut.
  for (let pings = 1; pings <= 5; pings++) {
    socket.write(frame(PING, 0, 0, Buffer.alloc(8)));
    await until(() => received(PING).length === pings);
  }
  for (const stream of [0, 1]) socket.write(frame(WINDOW_UPDATE, 0, stream, Buffer.from([0, 0, 1, 0])));
  const ended = () => received(DATA).some(({ flags }) => flags & END_STREAM);
  await until(() => ended() || received(RST_STREAM).length > 0);
  expect(ended()).toBe(true);
});
