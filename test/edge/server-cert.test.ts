import { once } from 'node:events';
import { createSecureServer } from 'node:http2';
import { expect, test } from 'vitest';
import { parsePool } from '../../src/config/load.js';
import { Prober } from '../../src/health/probe.js';
import { loopback, named, nameless } from '../support/certificates.js';
import { afterTest } from '../support/cleanup.js';
import { send } from '../support/http.js';
import { startRingway } from '../support/ringway.js';

test.each(['http1', 'h2'])(
  'serverCert alone decides whom requests and probes trust, over %s',
  async (protocol) => {
    const seen: string[] = [];
    const server = createSecureServer({ ...nameless, allowHTTP1: true }, (request, response) => {
      seen.push(request.url);
      response.end('ok');
    });
    afterTest(() => void server.close());
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const route = (path, serverCert, probed) => ({
      path,
      upstreamTls: { serverCert },
      healthCheck: probed && { path: `${path}/probe`, interval: '1h', timeout: '5s' },
      upstreams: [`https://127.0.0.1:${server.address().port}`],
    });
    const ringway = await startRingway({
      protocol,
      routes: [
        route('/good', named.cert + nameless.cert, true),
        route('/probed', loopback.cert, true),
        route('/bad', loopback.cert, false),
      ],
    });
    expect((await send(`${ringway.url}/good`)).text).toBe('ok');
    expect((await send(`${ringway.url}/probed`)).status).toBe(503);
    expect((await send(`${ringway.url}/bad`)).text).toContain('TLS handshake');
    expect(
      (
        await send(`${ringway.url}/bad`, {
          path: '/bad',
          method: 'POST',
          body: 'x',
          headers: { expect: '100-continue' },
        })
      ).status,
    ).toBe(502);
    const { healthCheck, upstreams } = parsePool({ protocol, upstreams: route('/').upstreams });
    const signOfLife = (serverCert) =>
      new Promise((resolve) => new Prober(healthCheck, { serverCert }).probe(upstreams[0], resolve, true));
    expect(await signOfLife(loopback.cert)).toMatchObject({ ok: false });
    expect(seen).toEqual(['/good/probe', '/good']);
    expect(await signOfLife(nameless.cert)).toMatchObject({ ok: true });
  },
);
