import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { request } from 'undici';
import { times } from '../lib/numbers.js';
import { freePort } from '../lib/ports.js';
import { tempDir } from '../lib/processes.js';
import { fixed, table, target } from '../lib/report.js';
import { configText, STICKY, startRingway } from '../lib/ringway.js';
import { pause } from '../lib/wait.js';

const LONGEST_MS = 50;

/** The stated limits. Each round replaces one of every pool. */
const SHAPES = {
  '1,000 routes of 4': {
    config: (upstreams) => ({
      routes: times(1000, (index) => ({ name: `r${index}`, path: `/r${index}`, upstreams: upstreams(4) })),
    }),
    paths: times(4000, (index) => `/r${index % 1000}`),
  },
  '10,000 upstreams': {
    config: (upstreams) => ({ hash: { virtualNodes: 800 }, upstreams: upstreams(10_000) }),
    paths: times(10_000, () => '/'),
  },
};

/** Gives the backends counters, which make a scrape longer. */
async function visit(url, paths) {
  const left = [...paths];
  const client = async () => {
    while (left.length > 0) await (await request(url + left.pop())).body.dump();
  };
  await Promise.all(times(16, client));
}

/** Starts Ringway with turns.js in each of its processes. */
async function startWatched(config, file) {
  const { env } = process;
  const probe = new URL('turns.js', import.meta.url);
  process.env = { ...env, TURNS_FILE: file, NODE_OPTIONS: `${env.NODE_OPTIONS ?? ''} --import ${probe}` };
  try {
    return await startRingway(config);
  } finally {
    process.env = env;
  }
}

async function measure(shape, workers, rounds, url) {
  const file = join(tempDir(), 'turns');
  const admin = `127.0.0.1:${await freePort()}`;
  // Each new backend is probed, and none again within the run.
  const healthCheck = { interval: '1h', timeout: '30s' };
  const config = (round) =>
    configText({
      workers,
      admin: { listen: admin },
      healthCheck,
      sticky: STICKY,
      ...shape.config((count) => times(count, (index) => ({ id: `b${index + round}`, url }))),
    });
  const proxy = await startWatched(config(0), file);
  await visit(proxy.url, shape.paths);
  const status = async () => {
    const { statusCode, body } = await request(`http://${admin}/api/v1/status`, { reset: true });
    if (statusCode !== 200) throw new Error(`the status API answered ${statusCode}`);
    await body.text();
  };
  const actions = { scrape: proxy.scrape, status, reload: (round) => proxy.reload(config(round + 1)) };
  const results = {};
  for (const [name, action] of Object.entries(actions)) {
    writeFileSync(file, '');
    const start = performance.now();
    for (let round = 0; round < rounds; round++) await action(round);
    const took = (performance.now() - start) / rounds;
    // A reload leaves work behind, such as measuring the shares.
    await pause(name === 'reload' ? 1 : 0.1);
    const turns = readFileSync(file, 'utf8').split('\n').filter(Boolean);
    results[name] = { took, longest: Math.max(0, ...turns.map((line) => JSON.parse(line).ms)) };
  }
  await proxy.child.stop();
  return results;
}

export async function pauses({ rounds }) {
  // It stands for every backend, so it must not keep a connection for each.
  const origin = createServer((_request, response) => response.setHeader('connection', 'close').end());
  await once(origin.listen({ host: '127.0.0.1', port: 0, backlog: 4096 }).unref(), 'listening');
  const url = `http://127.0.0.1:${origin.address().port}`;
  const rows = [];
  const checks = [];
  for (const [name, shape] of Object.entries(SHAPES)) {
    for (const workers of [1, 2]) {
      const results = Object.entries(await measure(shape, workers, rounds, url));
      const cells = results.map(([what, { longest, took }]) => [what, `${fixed(longest)} (${fixed(took)})`]);
      rows.push({ config: name, workers, ...Object.fromEntries(cells) });
      const worst = Math.max(...results.map(([, { longest }]) => longest));
      const what = `${name}, workers: ${workers}: no pause over ${LONGEST_MS} ms`;
      checks.push(target(what, `${fixed(worst)} ms at most`, worst <= LONGEST_MS));
    }
  }
  origin.close();
  table('Most processor time in one turn of any process (and mean time to finish), ms', rows);
  return checks;
}
