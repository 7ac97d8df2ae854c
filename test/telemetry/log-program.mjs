// Logs as a proxy does: `node log-program.mjs LINES [WORKERS]`. Writes how many lines it dropped to $RESULT.
import { spawnSync } from 'node:child_process';
import cluster from 'node:cluster';
import { writeFileSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { createLog } from '../../dist/telemetry/log.js';

const [lines, workers = 0] = process.argv.slice(2).map(Number);

if (cluster.isPrimary && workers > 0) {
  for (let index = 0; index < workers; index++) cluster.fork();
} else {
  const log = createLog({ level: 'info', access: true });
  // Starting a child, as replacing a worker does, puts a shared stdout back into blocking mode.
  spawnSync(process.execPath, ['-e', ''], { stdio: 'inherit' });
  const entry = { method: 'GET', status: 200, ms: 1, pool: 'default', upstream: 'a', reason: 'owner' };
  for (let index = 0; index < lines; index++) {
    if (index % 500 === 499) log.logger.warn({ bytes: index, detail: 'é'.repeat(9000) }, 'long');
    else
      log.access({
        ...entry,
        client: '',
        host: '',
        userAgent: '',
        path: '/x'.repeat(index % 200),
        attempts: 1,
        bytes: index,
        requestId: '',
        error: '',
      });
    if (index % 100 === 0) await nextTurn();
  }
  await log.flush();
  if (process.env.RESULT) writeFileSync(process.env.RESULT, String(log.dropped()));
  cluster.worker?.disconnect();
}
