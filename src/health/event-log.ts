/** Where changes of health and membership are told. A pino logger fits, and so does `console`. */
export interface Log {
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
}

export const SILENT: Log = { info() {}, warn() {} };

/** A shortage that has not been seen for this long is over, and the next one is told anew. */
const EPISODE_MS = 60_000;
const SHORTAGES: Readonly<Record<string, string>> = {
  EMFILE: 'file descriptors: raise ulimit -n, or set limits.connections',
  ENFILE: "the system's file descriptors",
  EADDRNOTAVAIL: 'local ports',
};

/** Returns a function that logs what this machine has run out of, once however often it is called. */
export function shortageLogger(log: Log): (code: string) => void {
  const lastSeen = new Map<string, number>();
  return (code) => {
    const now = performance.now();
    const known = now - (lastSeen.get(code) ?? Number.NEGATIVE_INFINITY) < EPISODE_MS;
    lastSeen.set(code, now);
    if (!known) log.warn({ error: code, why: `out of ${SHORTAGES[code] ?? 'memory'}` }, 'out of resources');
  };
}
