import type { Logger } from 'pino';

/** A backend that answers every request wrongly must not flood the log. */
const REPEAT_MS = 10_000;

const logged = new Map<string, number>();

/** Says what was wrong with a response, which the client's 502 does not. */
export function logBadResponse(
  log: Logger,
  pool: string | undefined,
  upstream: string | undefined,
  error: Error,
): void {
  const why = error.cause instanceof Error ? error.cause.message : error.message;
  const now = performance.now();
  for (const [line, at] of logged) {
    if (now - at < REPEAT_MS) break;
    logged.delete(line);
  }
  const line = `${pool} ${upstream} ${why}`;
  if (logged.has(line)) return;
  logged.set(line, now);
  log.warn({ pool, upstream, why }, 'invalid response');
}
