import { connect } from 'node:net';
import { connect as connectSecurely, createSecureContext } from 'node:tls';
import { percentile, sum, times } from '../lib/numbers.js';
import { startOrigin } from '../lib/origin.js';
import { fixed, table } from '../lib/report.js';
import { interleave } from '../lib/rounds.js';
import { AUTHORITY } from '../lib/server.js';
import { KEY_HEADER } from '../lib/traffic.js';
import { warmBy } from '../lib/warm.js';
import { warmUp, whileSaturated } from '../lib/wrk.js';
import { againstCaddy, costOf, costTable, noErrors, startProxies, withinCaddy } from './proxies.js';

const HANDSHAKES_AT_ONCE = 16;
const WARM_HANDSHAKES = 4000;
const NEWCOMERS = 500;
const PATIENCE_MS = 20_000;

// The client leaves no choice and offers no session, so every peer does the same full handshake.
const secureContext = createSecureContext({
  ca: AUTHORITY,
  minVersion: 'TLSv1.3',
  ciphers: 'TLS_AES_128_GCM_SHA256',
  ecdhCurve: 'X25519',
});

const addressOf = (url) => ({ host: '127.0.0.1', port: Number(new URL(url).port) });

/** Sends one request, and gives whether the answer began with a 200. */
function ask(socket, key, connection) {
  socket.write(
    `GET /small HTTP/1.1\r\nHost: localhost\r\n${KEY_HEADER}: user-${key}\r\nConnection: ${connection}\r\n\r\n`,
  );
  return new Promise((resolve) => {
    socket.setTimeout(PATIENCE_MS, () => socket.destroy());
    socket.once('data', (chunk) => resolve(chunk.latin1Slice().startsWith('HTTP/1.1 200')));
    socket.on('error', () => {}).once('close', () => resolve(false));
  });
}

async function shakeHandsFor(url, seconds) {
  const options = { ...addressOf(url), secureContext, servername: 'localhost', ALPNProtocols: ['http/1.1'] };
  const deadline = performance.now() + seconds * 1000;
  const tally = { count: 0, errors: 0 };
  let key = 0;
  const client = async () => {
    while (performance.now() < deadline) {
      const socket = connectSecurely(options).setNoDelay();
      const closed = new Promise((resolve) => socket.once('close', resolve));
      tally[(await ask(socket, key++, 'close')) ? 'count' : 'errors']++;
      await closed;
    }
  };
  await Promise.all(times(HANDSHAKES_AT_ONCE, client));
  return tally;
}

export async function connectTls(peers, { warmup, rounds, duration }) {
  const proxies = await startProxies(peers, await startOrigin(4), { tls: true, close: true });
  for (const proxy of proxies) {
    await warmUp(proxy, warmup);
    await warmBy(proxy, warmup, async () => (await shakeHandsFor(proxy.url, 0.5)).count, WARM_HANDSHAKES);
  }
  const results = await interleave(proxies, rounds, (proxy) =>
    costOf(proxy, () => shakeHandsFor(proxy.url, duration)),
  );
  costTable('1 KiB responses, a full TLS 1.3 handshake for each', 'request', results);
  return [...withinCaddy(results), ...noErrors(results)];
}

/** All connect at once, ask once, and stay until the last has its answer. */
async function arrive(url) {
  const sockets = [];
  const answers = await Promise.all(
    times(NEWCOMERS, async (key) => {
      const started = performance.now();
      sockets.push(connect(addressOf(url)));
      const ok = await ask(sockets.at(-1), key, 'keep-alive');
      return { ok, ms: performance.now() - started };
    }),
  );
  for (const socket of sockets) socket.destroy();
  const waits = answers.map(({ ms }) => ms);
  const errors = answers.filter(({ ok }) => !ok).length;
  return { p50: percentile(waits, 0.5), p99: percentile(waits, 0.99), errors };
}

export async function burst(peers, { warmup, rounds }) {
  const proxies = await startProxies(peers, await startOrigin(4));
  for (const proxy of proxies) {
    await warmUp(proxy, warmup);
    // The code that accepts a connection needs warming too, and so does this script's.
    for (let time = 0; time < 8; time++) await arrive(proxy.url);
  }
  const results = await interleave(proxies, rounds, (proxy) =>
    whileSaturated(proxy, () => arrive(proxy.url)),
  );
  table(
    `${NEWCOMERS} clients connect while 64 others saturate the proxy: time to the first answer`,
    [...results].map(([proxy, { median, all }]) => ({
      proxy,
      'p50 ms': fixed(median('p50')),
      'p99 ms': fixed(median('p99')),
      'range of p99': `${fixed(Math.min(...all('p99')))}-${fixed(Math.max(...all('p99')))}`,
      errors: sum(all('errors')),
    })),
  );
  return [
    ...againstCaddy(results, 'p99', "p99 within 2x Caddy's", (ratio) => ratio <= 2),
    ...noErrors(results),
  ];
}
