import { connect } from 'node:http2';
import { cores } from '../lib/machine.js';
import { sum } from '../lib/numbers.js';
import { Child, projectFile } from '../lib/processes.js';
import { fixed, table, target } from '../lib/report.js';
import { interleave } from '../lib/rounds.js';
import { KEY_HEADER } from '../lib/traffic.js';
import { metered } from '../lib/usage.js';
import { warmBy } from '../lib/warm.js';
import { GRPC_PEERS } from './grpc-peers.js';

const CONNECTIONS = 4;
const CALLS_AT_ONCE = 64;
const KEYS = 10_000;
const MESSAGE_BYTES = 256;
const CALL = {
  ':method': 'POST',
  ':path': '/bench.Echo/Unary',
  'content-type': 'application/grpc',
  te: 'trailers',
};

const message = Buffer.alloc(5 + MESSAGE_BYTES);
message.writeUInt32BE(MESSAGE_BYTES, 1);

/** Whether the whole message came back, with the status OK. */
function call(session, key) {
  return new Promise((resolve) => {
    const stream = session.request({ ...CALL, [KEY_HEADER]: `key-${key}` });
    let bytes = 0;
    stream.on('data', (chunk) => {
      bytes += chunk.length;
    });
    let status;
    stream.on('trailers', (trailers) => {
      status = trailers['grpc-status'];
    });
    stream.on('error', () => {}).on('close', () => resolve(status === '0' && bytes === message.length));
    stream.end(message);
  });
}

async function callFor(url, seconds) {
  const sessions = [];
  const sessionAt = (index) => {
    const known = sessions[index];
    if (!known || known.closed || known.destroyed) sessions[index] = connect(url).on('error', () => {});
    return sessions[index];
  };
  const started = performance.now();
  const count = { calls: 0, errors: 0 };
  let next = 0;
  const caller = async (_, index) => {
    while (performance.now() - started < seconds * 1000) {
      const ok = await call(sessionAt(index % CONNECTIONS), next++ % KEYS);
      count[ok ? 'calls' : 'errors']++;
    }
  };
  await Promise.all(Array.from({ length: CALLS_AT_ONCE }, caller));
  for (const session of sessions) session.close();
  return { ...count, rate: (count.calls * 1000) / (performance.now() - started) };
}

export async function grpc(peers, { warmup, rounds, duration }) {
  const names = peers.map(({ name }) => name).filter((name) => name in GRPC_PEERS);
  if (names.length === 0) return [];
  const program = projectFile('load-tests/compare/grpc-backend.js');
  const addresses = await new Child([process.execPath, program, '4'], { ipc: true }).message();
  const proxies = [];
  for (const name of names)
    proxies.push({ name, ...(await GRPC_PEERS[name](addresses, { cpus: cores.proxy })) });
  for (const proxy of proxies) await warmBy(proxy, warmup, async () => (await callFor(proxy.url, 1)).calls);

  const results = await interleave(proxies, rounds, async ({ url, child }) => {
    const { result, user, system, megabytes } = await metered(child.pid, () => callFor(url, duration));
    return { ...result, megabytes, cost: ((user + system) * 1e6) / result.calls };
  });
  table(
    `Unary gRPC calls of ${MESSAGE_BYTES} bytes, ${CALLS_AT_ONCE} at a time on ${CONNECTIONS} connections`,
    [...results].map(([proxy, result]) => ({
      proxy,
      'calls/s': fixed(result.median('rate')),
      'CPU µs a call': fixed(result.median('cost')),
      MB: fixed(Math.max(...result.all('megabytes'))),
      errors: sum(result.all('errors')),
    })),
  );
  if (!results.has('ringway')) return [];
  const errors = sum(results.get('ringway').all('errors'));
  return [target('no errors', errors, errors === 0)];
}
