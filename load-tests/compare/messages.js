import { once } from 'node:events';
import { get } from 'node:http';
import { startBackends } from '../lib/backends.js';
import { times } from '../lib/numbers.js';
import { interleave } from '../lib/rounds.js';
import { KEY_HEADER } from '../lib/traffic.js';
import { pause } from '../lib/wait.js';
import { warmBy } from '../lib/warm.js';
import { openWebSocket } from '../lib/websocket.js';
import { belowCaddy, costOf, costTable, noErrors, startProxies } from './proxies.js';

const MESSAGE = Buffer.alloc(128, 'x');
const NEWLINE = 10;

/** One message at a time, so that no proxy can pass several on in one write. Each direction counts. */
async function openEcho(url, key, tally) {
  const { socket } = await openWebSocket(url, key);
  socket.on('close', () => tally.errors++);
  socket.on('message', (data) => {
    if (MESSAGE.equals(data)) tally.count += 2;
    else tally.errors++;
    socket.send(MESSAGE);
  });
  return { start: () => socket.send(MESSAGE), close: () => socket.terminate() };
}

async function openEvents(url, key, tally, index) {
  // Streams that began together would send their tokens together.
  await pause(index / 1000);
  const request = get(`${url}/events`, {
    agent: false,
    headers: { [KEY_HEADER]: key, connection: 'keep-alive' },
  });
  const [response] = await once(request, 'response');
  if (response.statusCode !== 200) throw new Error(`an event stream got ${response.statusCode}`);
  response.on('error', () => {}).on('close', () => tally.errors++);
  response.on('data', (chunk) => {
    // An event has two line ends.
    for (let at = chunk.indexOf(NEWLINE); at >= 0; at = chunk.indexOf(NEWLINE, at + 1)) tally.count += 0.5;
  });
  return { close: () => request.destroy() };
}

function messages(title, streamCount, open, settings) {
  /** Opening and closing the streams is left out of the cost. */
  const flowFor = async (proxy, seconds) => {
    const tally = { count: 0, errors: 0 };
    const streams = await Promise.all(
      times(streamCount, (index) => open(proxy.url, `user-${index}`, tally, index)),
    );
    for (const stream of streams) stream.start?.();
    await pause(0.2);
    const result = await costOf(proxy, async () => {
      tally.count = 0;
      await pause(seconds);
      return { ...tally };
    });
    for (const stream of streams) stream.close();
    await pause(0.1);
    return result;
  };
  return async (peers, { warmup, rounds, duration }) => {
    const proxies = await startProxies(peers, await startBackends(2), settings);
    for (const proxy of proxies) await warmBy(proxy, warmup, async () => (await flowFor(proxy, 1)).count);
    const results = await interleave(proxies, rounds, (proxy) => flowFor(proxy, duration));
    costTable(title, 'message', results);
    return [...belowCaddy(results), ...noErrors(results)];
  };
}

export const websocket = messages('WebSocket messages of 128 bytes, echoed on 64 connections', 64, openEcho, {
  websockets: true,
});

export const events = messages('200 event streams, each with a small token every 20 ms', 200, openEvents);
