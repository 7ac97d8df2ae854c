import { once } from 'node:events';
import { connect } from 'node:tls';
import { expect, test } from 'vitest';
import { startBackend } from '../support/backend.js';
import { ca, loopback } from '../support/certificates.js';
import { lastRequest, openWire, Wire } from '../support/raw.js';
import { startRingway } from '../support/ringway.js';

test('a reload changes the time allowed for a TLS handshake, which ends with the handshake', async () => {
  const config = { tls: loopback, upstreams: [(await startBackend('a')).upstream] };
  const ringway = await startRingway({ ...config, limits: { headerTimeout: '1h' } });
  await ringway.reload({ ...config, limits: { headerTimeout: '2s' } });
  const socket = connect({ host: '127.0.0.1', port: ringway.port, ca });
  await once(socket, 'secureConnect');
  const upload = new Wire(socket).write(lastRequest('POST /', 'Content-Length: 1'));
  expect(await openWire(ringway.port).closed).toBe('');
  expect(await upload.write('x').closed).toMatch(/^HTTP\/1.1 200/);
});
