import { type Logger, pino } from 'pino';
import type { Config } from '../config/schema.js';
import type { AccessEntry } from '../edge/access-entry.js';
import { accessLine } from './access-line.js';
import { ATOMIC_BYTES, LineWriter } from './line-writer.js';
import { openStdout } from './output.js';

type LogOptions = Pick<Config['log'], 'level' | 'access'>;

export interface Log {
  readonly logger: Logger;
  access(entry: AccessEntry): void;
  configure(config: LogOptions): void;
  /** Lines lost so far because stdout was stalled or closed. */
  dropped(): number;
  /** Resolves when all is written, or after a second. */
  flush(): Promise<void>;
}

/** JSON lines on stdout. Logging never blocks and never throws. */
export function createLog(initial: LogOptions): Log {
  const writer = new LineWriter(openStdout());
  process.once('exit', () => writer.sendBeforeExit());

  const logger = pino(
    {
      base: { pid: process.pid },
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    {
      write(whole) {
        const line = Buffer.byteLength(whole) > ATOMIC_BYTES ? shorten(whole, ATOMIC_BYTES) : whole;
        writer.add(line, Buffer.byteLength(line));
        // Events are rare, and may be the last thing that the process says.
        writer.send();
      },
    },
  );

  let accessOn = false;
  const configure = (config: LogOptions) => {
    logger.level = config.level;
    accessOn = config.access && logger.isLevelEnabled('info');
  };
  configure(initial);

  return {
    logger,
    configure,
    access(entry) {
      if (!accessOn) return;
      const line = accessLine(entry, Date.now());
      writer.add(line, line.length);
    },
    dropped: () => writer.dropped,
    flush: () => writer.flush(),
  };
}

/** Cuts the long strings and lists of a JSON log line until it takes at most `maxBytes` and is still JSON. */
export function shorten(line: string, maxBytes: number): string {
  const record = JSON.parse(line) as Record<string, unknown>;
  for (let size = maxBytes; size >= 32; size = Math.floor(size * 0.8)) {
    const shorter = `${JSON.stringify({ ...record, truncated: true }, (_name, value) => cut(value, size))}\n`;
    if (Buffer.byteLength(shorter) <= maxBytes) return shorter;
  }
  const { level, time, pid, msg } = record;
  return `${JSON.stringify({ level, time, pid, msg: cut(String(msg), 256), truncated: true })}\n`;
}

function cut(value: unknown, size: number): unknown {
  if (typeof value === 'string' && value.length > size) return `${value.slice(0, size)}...`;
  return Array.isArray(value) ? value.slice(0, Math.ceil(size / 16)) : value;
}
