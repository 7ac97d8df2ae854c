import { Resolver } from 'node:dns/promises';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { Pool } from 'undici';
import { expect, test } from 'vitest';
import { parsePool } from '../../src/config/load.js';
import { resolveUpstreams } from '../../src/discovery/discovery.js';
import { startBackends } from '../support/backend.js';
import { afterTest } from '../support/cleanup.js';
import { send } from '../support/http.js';
import { freePort, startProgram } from '../support/programs.js';
import { runCli, startRingway, tempDir, until } from '../support/ringway.js';

const hostsFor = (name: string, addresses: string[]): string =>
  addresses.map((address) => `${address} ${name}\n`).join('');

/** A dnsmasq on loopback that knows only `hosts` and `flags`, and forwards nothing. */
async function startDnsmasq(hosts: string, flags: string[] = []) {
  const port = await freePort();
  const file = join(tempDir(), 'hosts');
  writeFileSync(file, hosts);
  const program = startProgram(
    'dnsmasq',
    [
      ...[
        '--no-daemon',
        '--conf-file=/dev/null',
        '--no-resolv',
        '--no-hosts',
        '--local=/#/',
        '--local-ttl=1',
      ],
      ...[
        '--bind-interfaces',
        '--listen-address=127.0.0.1',
        `--port=${port}`,
        `--addn-hosts=${file}`,
        ...flags,
      ],
    ],
    { env: { PATH: `${process.env.PATH}:/usr/sbin` } },
  );
  await program.waitFor(/read .*hosts/);
  return {
    discovery: { servers: [`127.0.0.1:${port}`], minTtl: '100ms', maxTtl: '200ms' },
    setHosts(next: string): void {
      writeFileSync(file, next);
      process.kill(program.pid, 'SIGHUP');
    },
    async stop(): Promise<void> {
      process.kill(program.pid, 'SIGKILL');
      await program.exited;
    },
  };
}

/** Backends on one port of 127.0.0.1, 127.0.0.2 and so on, that answer with their address. */
async function startReplicas(count: number): Promise<{ port: number; addresses: string[] }> {
  const port = await freePort();
  const addresses = Array.from({ length: count }, (_, index) => `127.0.0.${index + 1}`);
  for (const address of addresses) {
    const server = createServer((_request, response) => response.end(address));
    await once(server.listen(port, address), 'listening');
    afterTest(() => server.close().closeAllConnections());
  }
  return { port, addresses };
}

/** Who answers each of `count` keys. */
async function answers(url: string, count: number): Promise<string[]> {
  const client = new Pool(url, { connections: 8 });
  const ask = async (_: unknown, index: number): Promise<string> => {
    const { body } = await client.request({ method: 'GET', path: '/', headers: { 'x-key': `key-${index}` } });
    return body.text();
  };
  return Promise.all(Array.from({ length: count }, ask)).finally(() => client.close());
}

const keyed = { hash: { key: 'header:x-key' }, boundedLoad: false, log: { access: false } };

test('two replicas that get their answers in different orders place 10,000 keys alike', async () => {
  const { port, addresses } = await startReplicas(5);
  const [a, b, c, ...rest] = addresses as [string, string, string];
  // dnsmasq rotates its answers, so the second order must not be a rotation of the first.
  const servers = await Promise.all(
    [addresses, [b, a, c, ...rest]].map((order) => startDnsmasq(hostsFor('web.test', order))),
  );
  const orders = await Promise.all(
    servers.map(({ discovery }) => {
      const resolver = new Resolver();
      resolver.setServers(discovery.servers);
      return resolver.resolve4('web.test');
    }),
  );
  expect(orders[0]).not.toEqual(orders[1]);

  const upstreams = [{ url: `http://web.test:${port}`, resolve: true }];
  const [first, second] = await Promise.all(
    servers.map(async ({ discovery }) => {
      const ringway = await startRingway({ ...keyed, healthCheck: false, discovery, upstreams });
      return answers(ringway.url, 10_000);
    }),
  );
  expect(new Set(first)).toEqual(new Set(addresses));
  expect(second).toEqual(first);
}, 300_000);

test('a short name that appears late, scales out and loses its DNS server keeps serving', async () => {
  const { port, addresses } = await startReplicas(4);
  const dns = await startDnsmasq('');
  const env = { LOCALDOMAIN: 'other.test shop.test', RES_OPTIONS: 'ndots:5' };
  const upstreams = [{ url: `http://web:${port}`, resolve: true }];
  const ringway = await startRingway({ ...keyed, discovery: dns.discovery, upstreams }, { env });
  const servedBy = async (count: number): Promise<string[]> => {
    await until(async () => new Set(await answers(ringway.url, 100)).size === count);
    return answers(ringway.url, 200);
  };
  expect((await send(ringway.url)).status).toBe(503);

  dns.setHosts(hostsFor('web.shop.test', addresses.slice(0, 3)));
  const before = await servedBy(3);
  dns.setHosts(hostsFor('web.shop.test', addresses));
  const after = await servedBy(4);
  expect(new Set(after.filter((address, index) => address !== before[index]))).toEqual(
    new Set(['127.0.0.4']),
  );

  const located = await runCli(['locate', '--config', ringway.file, 'key-0'], { env });
  expect(located.stdout).toBe(`key-0\t${after[0]}:${port}\n`);

  const failures = await ringway.metric('ringway_dns_failures_total');
  await dns.stop();
  await until(async () => (await ringway.metric('ringway_dns_failures_total')) > failures);
  expect(await answers(ringway.url, 200)).toEqual(after);
});

test('SRV records name the ports, and a later priority is the backup', async () => {
  const backends = await startBackends(3);
  const dns = await startDnsmasq(
    hostsFor('node.test', ['127.0.0.1']),
    backends.map(
      ({ port }, index) => `--srv-host=_http._tcp.web.test,node.test,${port},${index < 2 ? 1 : 2},10`,
    ),
  );
  const upstreams = [{ url: 'http://_http._tcp.web.test', resolve: 'srv' }];
  const ringway = await startRingway({ ...keyed, discovery: dns.discovery, upstreams });
  expect(new Set(await answers(ringway.url, 100))).toEqual(new Set(['b0', 'b1']));
  await Promise.all(backends.slice(0, 2).map((backend) => backend.stop()));
  await until(async () => (await send(ringway.url)).text === 'b2');
});

test('an answer too large for UDP arrives whole, with both families', async () => {
  const addresses = Array.from({ length: 1000 }, (_, index) => `127.1.${index >> 8}.${index & 255}`);
  const { discovery } = await startDnsmasq(hostsFor('web.test', [...addresses, '::1']));
  const pool = parsePool({ discovery, upstreams: [{ url: 'http://web.test:3000', resolve: true }] });
  const ids = (await resolveUpstreams(pool)).map(({ id }) => id);
  expect(ids).toEqual([...addresses, '[::1]'].map((host) => `${host}:3000`).sort());
});

test('a service that dnsmasq declares absent has no members', async () => {
  const { discovery } = await startDnsmasq('', ['--srv-host=_http._tcp.web.test']);
  const pool = parsePool({ discovery, upstreams: [{ url: 'http://_http._tcp.web.test', resolve: 'srv' }] });
  await expect(resolveUpstreams(pool)).rejects.toThrow('there is no such service');
});
