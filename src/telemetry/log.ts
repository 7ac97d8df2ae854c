import { type Logger, pino } from 'pino';
import type { Config } from '../config/schema.js';
import type { AccessEntry } from '../edge/access.js';
import { accessLine } from './access-line.js';
import { ATOMIC_BYTES, LineWriter } from './line-writer.js';
import { openStdout } from './output.js';
import { shorten } from './shorten.js';

export interface Log {
  readonly logger: Logger;
  access(entry: AccessEntry): void;
  configure(config: Config['log']): void;
  /** Lines lost so far because stdout was stalled or closed. */
  dropped(): number;
  /** Resolves when all is written, or after a second. */
  flush(): Promise<void>;
}

/** JSON lines on stdout. Logging never blocks and never throws. */
export function createLog(initial: Config['log']): Log {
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
  const configure = (config: Config['log']) => {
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
