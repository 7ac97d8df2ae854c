import { writeFileSync } from 'node:fs';
import { Agent } from 'node:http';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { toByteString } from '../../src/placement/bytes.js';
import type { Member } from '../../src/placement/placement.js';
import { place } from '../placement/fixtures.js';
import { afterTest } from '../support/cleanup.js';
import { send } from '../support/http.js';
import { freePort, startProgram } from '../support/programs.js';
import { startRingway, tempDir, until } from '../support/ringway.js';

const KEYS = Array.from({ length: 10_000 }, (_, n) => toByteString(n % 10 ? `user-${n}` : `zürich-${n}`));

/** One nginx is the balancer and, on other ports, the backends, which answer with their address. */
async function startNginx(weights: number[], down: number): Promise<{ url: string; members: Member[] }> {
  const ports = new Set<number>();
  while (ports.size <= weights.length) ports.add(await freePort());
  const [front, ...addresses] = [...ports].map((port) => `127.0.0.1:${port}`);
  const members = addresses.map((id, index) => ({ id, weight: weights[index] as number }));
  const dir = tempDir();
  const config = `
    daemon off; master_process off; pid nginx.pid; events {}
    http {
      access_log off;
      ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`).join(' ')}
      upstream pool {
        hash $http_x_key consistent;
        ${members.map(({ id, weight }) => `server ${id} weight=${weight} fail_timeout=1h;`).join(' ')}
        keepalive 32;
      }
      server {
        listen ${front};
        location / { proxy_pass http://pool; proxy_http_version 1.1; proxy_set_header Connection ""; }
      }
      ${addresses.map((id, index) => (index === down ? '' : `server { listen ${id}; return 200 ${id}; }`)).join(' ')}
    }`;
  writeFileSync(join(dir, 'nginx.conf'), config);
  startProgram('nginx', ['-p', dir, '-c', 'nginx.conf', '-e', 'stderr']);
  const url = `http://${front}`;
  await until(() => send(url));
  return { url, members };
}

/** Who answers each key. */
async function answers(url: string): Promise<string[]> {
  const agent = new Agent({ keepAlive: true });
  afterTest(() => agent.destroy());
  const found: string[] = [];
  const waiting = KEYS.entries();
  const client = async (): Promise<void> => {
    for (const [n, key] of waiting) found[n] = (await send(url, { agent, headers: { 'x-key': key } })).text;
  };
  await Promise.all(Array.from({ length: 8 }, client));
  return found;
}

it.each([
  ['equal weights', [1, 1, 1, 1, 1], -1],
  ['weights', [1, 2, 3, 5, 1], -1],
  ['weights and a backend down', [1, 2, 3, 5, 1], 1],
])('ketama places 10,000 keys as nginx does, with %s', async (_, weights, down) => {
  const { url, members } = await startNginx(weights, down);
  const expected = await answers(url);
  expect(new Set(expected).size).toBe(down < 0 ? 5 : 4);
  const differing = (actual: unknown[]): string[] => KEYS.filter((_, n) => actual[n] !== expected[n]);

  const placement = place(members, { algorithm: 'ketama' });
  const isUp = { accepts: (index: number) => index !== down };
  expect(differing(KEYS.map((key) => members[placement.first(key, isUp)]?.id))).toEqual([]);

  const ringway = await startRingway({
    log: { access: false },
    hash: { algorithm: 'ketama', key: 'header:x-key' },
    upstreams: members.map(({ id, weight }) => ({ url: `http://${id}`, weight })),
  });
  expect(differing(await answers(ringway.url))).toEqual([]);
});
