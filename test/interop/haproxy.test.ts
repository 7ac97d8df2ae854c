import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startBackends } from '../support/backend.js';
import { ca, loopback } from '../support/certificates.js';
import { freePort, runProgram, startProgram } from '../support/programs.js';
import { startRingway, tempDir, until } from '../support/ringway.js';

test.each(['send-proxy', 'send-proxy-v2 proxy-v2-options crc32c,unique-id'])(
  'behind HAProxy with %s, clients keep their own addresses and keys',
  async (option) => {
    const backends = await startBackends(3, ({ headers }, response) =>
      response.end(headers['x-forwarded-for']),
    );
    const listener = { address: '127.0.0.1:0', proxyProtocol: true };
    const ringway = await startRingway({
      listen: [listener, { ...listener, tls: loopback }],
      trustedProxies: '127.0.0.1',
      upstreams: backends.map(({ upstream }) => upstream),
    });
    const fronts = [await freePort(), await freePort()];
    const dir = tempDir();
    const sections = fronts.map(
      (port, index) =>
        `listen l${index}\n bind 127.0.0.1:${port}\n unique-id-format %ci\n server s 127.0.0.1:${ringway.ports[index]} ${option} check inter 100\n`,
    );
    writeFileSync(
      join(dir, 'haproxy.cfg'),
      `defaults\n mode tcp\n timeout connect 5s\n timeout client 5s\n timeout server 5s\n${sections.join('')}`,
    );
    writeFileSync(join(dir, 'ca.pem'), ca);
    startProgram('haproxy', ['-db', '-f', join(dir, 'haproxy.cfg')]);
    const curl = (from, ...args) =>
      runProgram('curl', [
        '-sS',
        '--noproxy',
        '*',
        '--cacert',
        join(dir, 'ca.pem'),
        '--interface',
        from,
        '-H',
        'X-Forwarded-For: 192.0.2.1',
        ...args,
      ]);
    const [plain, secure] = [`http://127.0.0.1:${fronts[0]}`, `https://127.0.0.1:${fronts[1]}`];
    await until(() => curl('127.0.0.2', secure));

    const clients = Array.from({ length: 8 }, (_, index) => `127.0.0.${index + 2}`);
    for (const from of clients) {
      for (const args of [
        [plain],
        [plain, '--http2-prior-knowledge'],
        [secure, '--http1.1'],
        [secure, '--http2'],
      ])
        expect(await curl(from, ...args)).toBe(from);
    }
    const served = backends.map(
      ({ requests }) => new Set(requests.map(({ headers }) => headers['x-forwarded-for'])),
    );
    expect(served.flatMap((each) => [...each]).sort()).toEqual(clients);
    expect(served.filter(({ size }) => size > 0).length).toBeGreaterThan(1);
    expect(ringway.logs.filter(({ level }) => level !== 'info')).toEqual([]);
  },
);
