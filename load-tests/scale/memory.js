import { startOrigin } from '../lib/origin.js';
import { fixed, table, target } from '../lib/report.js';
import { saturate, warmUp } from '../lib/wrk.js';
import { startNamed } from './start.js';

export async function connections({ warmup, duration }) {
  const proxy = await startNamed('connections', await startOrigin(4));
  await warmUp(proxy, warmup);
  const { megabytes, sockets, non2xx, socketErrors } = await saturate(proxy, duration, { connections: 1000 });
  return [
    target(
      'under 150 MB resident at 1,000 connections',
      `${fixed(megabytes)} MB at most, ${fixed(sockets)} sockets, ${non2xx + socketErrors} errors`,
      megabytes < 150 && sockets >= 1000,
    ),
  ];
}

export async function distinctKeys({ warmup, duration, keys }) {
  const proxy = await startNamed('keys', await startOrigin(4), {}, { inspect: true });
  const rows = [];
  let sent = 0;
  let errors = 0;
  const record = async ({ megabytes }) => rows.push({ sent, megabytes, heap: await proxy.ask('heap') });
  await warmUp(proxy, warmup);
  await record(await saturate(proxy, 1));
  for (let run = 1; sent < keys; run++) {
    const result = await saturate(proxy, duration, { firstKey: run * 1e9 });
    sent += result.requests;
    errors += result.non2xx + result.socketErrors;
    if (sent >= Math.min(keys, (rows.length * keys) / 5)) await record(result);
  }
  table(
    'Memory over distinct keys',
    rows.map((row) => ({
      keys: fixed(row.sent),
      'resident MB': fixed(row.megabytes),
      'live heap MB': fixed(row.heap, 1),
    })),
  );
  // Resident memory climbs while V8 sizes its heap, so the baseline is the first fifth where there is one.
  const first = rows[rows.length > 2 ? 1 : 0];
  const last = rows.at(-1);
  return [
    target(
      `flat over ${fixed(sent)} distinct keys (live heap within 5 MB, resident within 20)`,
      `heap ${fixed(last.heap - first.heap, 1)} MB, resident ${fixed(last.megabytes - first.megabytes)} MB, ${errors} errors`,
      last.heap - first.heap < 5 && last.megabytes - first.megabytes < 20 && errors === 0,
    ),
  ];
}
