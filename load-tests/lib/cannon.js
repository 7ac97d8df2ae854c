import autocannon from 'autocannon';
import { times } from './numbers.js';
import { cookieOf, KEY_HEADER } from './traffic.js';

/**
 * Drives programs/backend.js with autocannon. `next()` gives `{ key, cookie, path }`, and `onReply` gets
 * that with the backend's answer and the latency. Gives how many requests were made and how many failed.
 */
export async function fire(url, options, next, onReply) {
  let made = 0;
  let answered = 0;
  const setupRequest = (request, context) => {
    const { key, cookie, path = '/' } = next();
    made++;
    Object.assign(context, { key, start: performance.now() });
    return { ...request, path, headers: { [KEY_HEADER]: key, ...(cookie && { cookie }) } };
  };
  const onResponse = (status, body, { key, start }, headers) => {
    if (status !== 200) return;
    answered++;
    const setCookie = Object.entries(headers).find(([name]) => name.toLowerCase() === 'set-cookie')?.[1];
    onReply({ ...JSON.parse(body), key, ms: performance.now() - start, cookie: cookieOf(setCookie) });
  };
  await autocannon({ url, timeout: 60, sampleInt: 50, ...options, requests: [{ setupRequest, onResponse }] });
  // autocannon's own totals miss a request whose connection is closed cleanly. A timed run ends with one
  // request open on each connection.
  const total = options.amount ?? made - options.connections;
  return { total, failed: total - answered };
}

/** Asks once for every session, one at a time so that no load bound applies. Gives the replies by key. */
export async function visit(url, sessions) {
  const replies = new Map();
  let index = 0;
  const { failed } = await fire(
    url,
    { connections: 1, amount: sessions.length },
    () => sessions[index++],
    (reply) => replies.set(reply.key, reply),
  );
  if (failed > 0) throw new Error(`${failed} of ${sessions.length} requests to an idle proxy failed`);
  return replies;
}

export function newSessions(count, prefix = 'user') {
  return times(count, (index) => ({ key: `${prefix}-${index}` }));
}
