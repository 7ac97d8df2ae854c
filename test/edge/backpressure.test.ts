import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { Client } from 'undici';
import { expect, test } from 'vitest';
import { HeadTidier } from '../../src/http/response-head.js';
import { fixParser } from '../../src/internals/undici.js';
import { afterTest } from '../support/cleanup.js';
import { head, startRawBackend } from '../support/raw.js';

test('a reader that pauses at each small chunk holds the backend back, and gets every byte', async () => {
  const chunks = Array.from({ length: 4096 }, (_, index) => String(index).padEnd(1024, '.'));
  const body = chunks.map((chunk) => `400\r\n${chunk}\r\n`).join('');
  const backend = await startRawBackend(
    `${head('HTTP/1.1 200 OK', 'Transfer-Encoding: chunked')}${body}0\r\n\r\n`,
  );
  const socket: Socket = connect(backend.port, '127.0.0.1');
  await once(socket, 'connect');
  const client = new Client(backend.upstream.url, {
    connect: (_, done) => queueMicrotask(() => done(null, socket)),
  });
  afterTest(() => client.destroy());
  client.on('connect', () => fixParser(socket, { isTcp: true, newTidier: () => new HeadTidier(1024) }));

  let received = '';
  let readAhead = 0;
  await new Promise((onComplete, onError) => {
    let resume: () => void;
    client.dispatch(
      { method: 'GET', path: '/' },
      {
        onConnect() {},
        onHeaders(_status, _fields, onward) {
          resume = onward;
          return true;
        },
        onData(chunk) {
          received += chunk;
          readAhead = Math.max(readAhead, socket.bytesRead - received.length);
          setImmediate(resume);
          return false;
        },
        onComplete,
        onError,
      },
    );
  });
  expect(received === chunks.join('')).toBe(true);
  expect(readAhead).toBeLessThan(body.length / 4);
});
