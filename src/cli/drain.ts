import { parseArgs } from 'node:util';
import type { PoolView, UpstreamView } from '../admin/views.js';
import { printable } from '../config/problem.js';
import { parseDuration } from '../config/units.js';
import { delay } from '../scheduling/deadline.js';
import { ADMIN_FLAGS, ADMIN_FLAGS_HELP, AdminClient } from './admin-client.js';
import { type Command, UsageError } from './command.js';
import { printJson } from './print.js';

const POLL_MS = 250;

const drainHelp = `Usage: ringway drain ID [--wait] [OPTIONS]

Stops a running Ringway from giving a backend new keys and sessions. Those that it has stay.
It needs the admin token, and lasts until "ringway resume" or a restart.

Options:
  --wait             return only when the backend has no request, stream or live key,
                     and its pinned sessions have been idle; exit with 1 if time runs out
  --idle TIME        how long pinned sessions must have been idle (default: 1m)
  --timeout TIME     how long to wait at most; 0 for no limit (default: 10m)
${ADMIN_FLAGS_HELP}
  --route NAME       in this pool only (default: every pool that has the id)
  --json             print the backend's state in each pool

Example:
  ringway drain app-1 --wait --idle 5m --timeout 1h`;

const resumeHelp = `Usage: ringway resume ID [OPTIONS]

Undoes "ringway drain".

Options:
${ADMIN_FLAGS_HELP}
  --route NAME       in this pool only (default: every pool that has the id)
  --json             print the backend's state in each pool

Example:
  ringway resume app-1`;

const WAIT_FLAGS = {
  wait: { type: 'boolean' },
  idle: { type: 'string' },
  timeout: { type: 'string' },
} as const;

type Found = { pool: PoolView; upstream: UpstreamView };

async function run(action: 'drain' | 'resume', args: string[]): Promise<number> {
  const { values, positionals } = parseArgs({
    args,
    options: { ...ADMIN_FLAGS, ...WAIT_FLAGS },
    allowPositionals: true,
  });
  const [id] = positionals;
  if (id === undefined || positionals.length > 1)
    throw new UsageError(`${action} takes the id of one backend`);
  if (action === 'resume' && values.wait) throw new UsageError('only drain takes --wait');
  if (!values.wait && (values.idle ?? values.timeout) !== undefined) {
    throw new UsageError('--idle and --timeout need --wait');
  }
  const idleMs = durationOf('--idle', values.idle ?? '1m');
  const timeoutMs = durationOf('--timeout', values.timeout ?? '10m');

  const admin = await AdminClient.find(values);
  const look = async (): Promise<Found[]> =>
    (await admin.status(values.route)).pools.flatMap((pool) =>
      pool.upstreams.filter((upstream) => upstream.id === id).map((upstream) => ({ pool, upstream })),
    );
  const pools = (await look()).map(({ pool }) => pool.name);
  if (pools.length === 0)
    throw new Error(`there is no backend ${JSON.stringify(id)}; "ringway status" lists them`);
  for (const pool of pools) await admin.post(['pools', pool, 'upstreams', id, action]);

  // With --json, progress must stay out of the result.
  const say = (text: string): void =>
    void (values.json ? process.stderr : process.stdout).write(`${printable(`${id}: ${text}`)}\n`);
  say(`${action === 'drain' ? 'draining' : 'resumed'} in ${pools.join(', ')}`);
  if (values.wait) await waitUntilDrained(look, idleMs, timeoutMs, say);
  if (values.json)
    await printJson((await look()).map(({ pool, upstream }) => ({ pool: pool.name, ...upstream })));
  return 0;
}

async function waitUntilDrained(
  look: () => Promise<Found[]>,
  idleMs: number,
  timeoutMs: number,
  say: (text: string) => void,
): Promise<void> {
  const deadline = timeoutMs === 0 ? Number.POSITIVE_INFINITY : performance.now() + timeoutMs;
  let said = { text: '', at: Number.NEGATIVE_INFINITY };
  for (;;) {
    const found = await look();
    if (found.some(({ upstream }) => !upstream.draining)) {
      throw new Error('the backend is no longer draining: it was resumed, or Ringway restarted');
    }
    const text = whatRemains(found, idleMs);
    if (text === '') return say('drained');
    const now = performance.now();
    if (now >= deadline) throw new Error(`timed out waiting for ${text}; the backend is still draining`);
    if (text !== said.text && now - said.at >= 1000) {
      said = { text, at: now };
      say(`waiting for ${text}`);
    }
    await delay(POLL_MS);
  }
}

function whatRemains(found: readonly Found[], idleMs: number): string {
  const count = (field: 'inFlight' | 'tunnels' | 'liveKeys', noun: string): string[] => {
    const total = found.reduce((sum, { upstream }) => sum + (upstream[field] ?? 0), 0);
    return total > 0 ? [`${total} ${noun}${total === 1 ? '' : 's'}`] : [];
  };
  const idle = Math.min(
    ...found.filter(({ pool }) => pool.sticky).map(({ upstream }) => upstream.idleSeconds),
  );
  const pinned =
    idle * 1000 < idleMs ? [`pinned sessions (idle for ${Math.floor(idle)}s of ${idleMs / 1000}s)`] : [];
  return [
    ...count('inFlight', 'request'),
    ...count('tunnels', 'tunnel'),
    ...count('liveKeys', 'live key'),
    ...pinned,
  ].join(', ');
}

function durationOf(flag: string, text: string): number {
  try {
    return parseDuration(text);
  } catch (error) {
    throw new UsageError(`${flag}: ${(error as Error).message}`);
  }
}

export const drain: Command = { help: drainHelp, run: (args) => run('drain', args) };
export const resume: Command = { help: resumeHelp, run: (args) => run('resume', args) };
