import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { startBackend, startBackends } from '../support/backend.js';
import { send } from '../support/http.js';
import { freePort, projectPath, runProgram, startProgram } from '../support/programs.js';
import { type Ringway, startRingway, tempDir, until } from '../support/ringway.js';

interface Dashboard {
  templating: { list: { type: string; query: string }[] };
  panels: { title: string; targets?: { expr: string }[] }[];
}
interface Sample {
  metric: Record<string, string>;
  value: [number, string];
}

const shipped = (file: string): string => readFileSync(projectPath('docker', file), 'utf8');
const rules: { alert: string; expr: string }[] = parse(shipped('prometheus/alerts.yml')).groups[0].rules;
const dashboard: Dashboard = JSON.parse(shipped('grafana/dashboards/ringway.json'));
const queries = dashboard.panels.flatMap(({ title, targets = [] }) =>
  targets.map(({ expr }) => ({ title, expr })),
);

/** Runs the shipped config, pointed at `ringway` and sped up. */
async function startPrometheus(ringway: Ringway) {
  const dir = tempDir();
  const config = parse(shipped('prometheus/prometheus.yml'));
  config.global = { scrape_interval: '1s', evaluation_interval: '1s' };
  config.scrape_configs[0].static_configs[0].targets = [new URL(ringway.adminUrl).host];
  writeFileSync(join(dir, 'prometheus.yml'), stringify(config));
  copyFileSync(projectPath('docker/prometheus/alerts.yml'), join(dir, 'alerts.yml'));

  const address = `127.0.0.1:${await freePort()}`;
  const flags = [
    '--config.file=prometheus.yml',
    '--storage.tsdb.path=data',
    `--web.listen-address=${address}`,
  ];
  await startProgram('prometheus', flags, { cwd: dir }).waitFor(/ready to receive/);
  const query = async (expr: string): Promise<Sample[]> => {
    const { status, text } = await send(`http://${address}/api/v1/query?query=${encodeURIComponent(expr)}`);
    expect(status, `${expr}: ${text}`).toBe(200);
    return JSON.parse(text).data.result;
  };
  await until(async () => (await query('up == 1')).length > 0, 60_000);
  return query;
}

async function visit(ringway: Ringway, users: number): Promise<void> {
  for (let user = 0; user < users; user++) await send(ringway.url, { headers: { 'x-user-id': `u${user}` } });
}

const hash = { key: 'header:x-user-id' };

test('promtool accepts the shipped config and passes a case for every alert', async () => {
  const cwd = projectPath('docker/prometheus');
  await runProgram('promtool', ['check', 'config', '--lint-fatal', 'prometheus.yml'], { cwd });
  expect(await runProgram('promtool', ['test', 'rules', 'alerts.test.yml'], { cwd })).toContain('SUCCESS');

  const cases: { alert_rule_test: { alertname: string; exp_alerts: unknown[] }[] }[] = parse(
    shipped('prometheus/alerts.test.yml'),
  ).tests;
  const fired = cases.flatMap((each) => each.alert_rule_test).filter((each) => each.exp_alerts.length > 0);
  expect(fired.map(({ alertname }) => alertname)).toEqual(rules.map(({ alert }) => alert));
});

test('promtool finds no fault in the metrics, which hold every name that is alerted on or drawn', async () => {
  const backends = await startBackends(2);
  const ringway = await startRingway({ hash, upstreams: backends.map(({ upstream }) => upstream) });
  await visit(ringway, 10);
  const metrics = await ringway.metrics();
  await runProgram('promtool', ['check', 'metrics'], { input: metrics });

  const types = [...metrics.matchAll(/^# TYPE (\S+)/gm)].map(([, name]) => name);
  const used = [...rules, ...queries].flatMap(({ expr }) => expr.match(/\b(ringway|process)_\w+/g) ?? []);
  expect(used.filter((name) => !types.includes(name.replace(/_bucket$/, '')))).toEqual([]);
});

test('Prometheus scrapes exact counts from two workers, and every dashboard query returns data', async () => {
  const backends = await startBackends(3);
  const ringway = await startRingway({
    hash,
    workers: 2,
    upstreams: backends.map(({ upstream }) => upstream),
  });
  const query = await startPrometheus(ringway);

  // A rate needs a counter that has risen between two scrapes.
  for (const total of [30, 60]) {
    await visit(ringway, 30);
    await until(async () => (await query(`sum(ringway_requests_total) == ${total}`)).length > 0);
  }

  for (const { title, expr } of queries) {
    const filled = expr.replaceAll('$__rate_interval', '1m').replaceAll(/\$(instance|pool)/g, '.*');
    const values = (await query(filled)).map(({ value }) => Number(value[1]));
    expect(values.length, `${title}: ${filled}`).toBeGreaterThan(0);
    expect(values.every(Number.isFinite), `${title}: ${values}`).toBe(true);
  }
  for (const variable of dashboard.templating.list.filter(({ type }) => type === 'query')) {
    const [, selector = '', label = ''] = /^label_values\((.+), (\w+)\)$/.exec(variable.query) ?? [];
    expect((await query(selector))[0]?.metric[label], variable.query).toBeTruthy();
  }
  expect(await query('ALERTS')).toEqual([]);
});

test('a dead backend and a rejected config raise their alerts, with an odd id intact', async () => {
  const [alive, dead] = [await startBackend('alive'), await startBackend('say"hi"\\<é>')];
  const ringway = await startRingway({
    healthCheck: { interval: '200ms', timeout: '10s' },
    upstreams: [alive.upstream, dead.upstream],
  });
  const query = await startPrometheus(ringway);
  await dead.stop();
  await ringway.reload('upstreams: []');

  const alert = (name: string) => until(async () => (await query(`ALERTS{alertname="${name}"}`))[0]);
  expect((await alert('RingwayBackendDown')).metric).toMatchObject({ pool: 'default', upstream: dead.id });
  expect((await alert('RingwayConfigRejected')).metric.instance).toBe(new URL(ringway.adminUrl).host);
});
