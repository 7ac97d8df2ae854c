import { expect, test } from 'vitest';
import { startBackend } from '../support/backend.js';
import { loopback } from '../support/certificates.js';
import { runProgram } from '../support/programs.js';
import { startRingway } from '../support/ringway.js';

const STREAMS = 100;
const RUNS = 10;

// The end of a response is at risk while the connection's window is full, which small windows make common.
test.each([16, 12, 10])('nghttp gets the end of every stream with a window of %i bits', async (bits) => {
  const { upstream } = await startBackend('a', (_request, response) => response.end('x'.repeat(1024)));
  const ringway = await startRingway(
    { log: { access: false }, tls: { cert: 'cert.pem', key: 'key.pem' }, upstreams: [upstream] },
    { files: { 'cert.pem': loopback.cert, 'key.pem': loopback.key } },
  );
  const args = ['-nv', '--timeout=20', `-m${STREAMS}`, `--connection-window-bits=${bits}`, ringway.url];
  for (let run = 0; run < RUNS; run++) {
    const frames = await runProgram('nghttp', args);
    expect(frames.match(/recv RST_STREAM.*/g) ?? []).toEqual([]);
    expect(frames.match(/recv (DATA|HEADERS) frame.*\n\s*; END_STREAM/g)).toHaveLength(STREAMS);
  }
});
