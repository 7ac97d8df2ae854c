import type { Socket } from 'node:net';
import { codeOf } from './errors.js';

type Done = (error?: Error | null) => void;

const prepared = new WeakSet<Socket>();

/**
 * A backend may refuse an upload and close without reading it. The next write then fails, and Node would
 * destroy the socket with the answer still unread. This holds such an error back until all is read.
 */
export function readBeforeFailing(socket: Socket): void {
  if (prepared.has(socket)) return;
  prepared.add(socket);
  const { _write: write, _writev: writev } = socket;
  const afterReading =
    (done: Done): Done =>
    (error) => {
      const closed = error && /^(EPIPE|ECONNRESET)$/.test(codeOf(error));
      if (closed && socket.readable) socket.once('end', () => done(error));
      else done(error);
    };
  socket._write = (chunk, encoding, done) => write.call(socket, chunk, encoding, afterReading(done));
  socket._writev = (chunks, done) => writev?.call(socket, chunks, afterReading(done));
}
