import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { request } from 'undici';
import { stringify } from 'yaml';
import { sum } from './numbers.js';
import { Child, projectFile, tempDir } from './processes.js';
import { KEY_HEADER } from './traffic.js';
import { until } from './wait.js';

const BASE = {
  listen: '127.0.0.1:0',
  admin: { listen: '127.0.0.1:0' },
  log: { access: false },
  hash: { key: `header:${KEY_HEADER}` },
  healthCheck: { path: '/healthz' },
};

/** For scenarios without faults: a busy machine must not make a backend look down. */
export const PATIENT = {
  healthCheck: { path: '/healthz', interval: '20s', timeout: '15s' },
  timeouts: { connect: '15s' },
};

export const STICKY = { cookie: 'route', secret: 'a secret for load tests only' };

/** Writing a large config takes long enough to show in a client's latencies, so those do it beforehand. */
export const configText = (config) => stringify({ ...BASE, ...config }, { aliasDuplicateObjects: false });

/** Runs the built `ringway serve` of `checkout`. With `inspect`, `ask` reaches programs/inspect.js inside it. */
export async function startRingway(config, { cpus, inspect = false, checkout = projectFile('') } = {}) {
  const file = join(tempDir(), 'ringway.yaml');
  const write = (next) => {
    writeFileSync(`${file}.new`, typeof next === 'string' ? next : configText(next));
    renameSync(`${file}.new`, file);
  };
  write(config);

  const preload = inspect ? ['--expose-gc', '--import', projectFile('load-tests/programs/inspect.js')] : [];
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !name.startsWith('RINGWAY_')),
  );
  const child = new Child(
    [process.execPath, ...preload, join(checkout, 'dist/cli/main.js'), 'serve', '--config', file],
    { cpus, env, ipc: inspect, stdout: 'pipe' },
  );

  let ready;
  let reloads = 0;
  let rejected;
  const lines = createInterface({ input: child.process.stdout }).on('line', (line) => {
    if (line.includes('"msg":"ready"')) ready = JSON.parse(line);
    else if (line.includes('"msg":"config reloaded"')) reloads++;
    else if (line.includes('"msg":"config rejected"')) rejected = line;
  });
  const logged = (what, condition) =>
    until(what, () => {
      child.assertAlive();
      if (rejected) throw new Error(`Ringway refused a reload: ${rejected}`);
      return condition();
    });
  await logged('Ringway to start', () => ready);

  const scrape = async () => {
    const { statusCode, body } = await request(`http://${ready.admin}/metrics`, { reset: true });
    if (statusCode !== 200) throw new Error(`/metrics answered ${statusCode}`);
    return body.text();
  };
  return {
    url: `${config.tls ? 'https' : 'http'}://${ready.listen}`,
    child,
    scrape,
    /** The sum of a metric's series. */
    async metric(name) {
      const series = [...(await scrape()).matchAll(new RegExp(`^${name}(?:{.*})? (\\S+)$`, 'gm'))];
      if (series.length === 0) throw new Error(`/metrics has no ${name}`);
      return sum(series.map((match) => Number(match[1])));
    },
    async reload(next) {
      const before = reloads;
      write(next);
      child.process.kill('SIGHUP');
      await logged('a reload', () => reloads > before);
    },
    /** Stops parsing the log, and gives its stream to be drained or left unread. */
    takeLog() {
      lines.close();
      return child.process.stdout;
    },
    ask(command) {
      child.process.send(command);
      return child.message();
    },
  };
}
