import { existsSync } from 'node:fs';

/** One subcommand of `ringway`. Its module exports it as `command`. */
export interface Command {
  /** Usage, options and an example. */
  readonly help: string;
  /** Resolves to the exit code. */
  run(args: string[]): Promise<number>;
}

/** A mistake on the command line: printed without a stack, exit code 2. */
export class UsageError extends Error {}

/** The config file: `--config`, else `RINGWAY_CONFIG`, else `ringway.yaml`. */
export function configPath(flag: string | undefined): string {
  if (flag === '') throw new UsageError('--config needs a file name');
  return flag ?? (process.env.RINGWAY_CONFIG || 'ringway.yaml');
}

/** Like `configPath`, but undefined when no file is named and there is no `ringway.yaml`. */
export function findConfig(flag: string | undefined): string | undefined {
  const file = configPath(flag);
  return flag !== undefined || process.env.RINGWAY_CONFIG || existsSync(file) ? file : undefined;
}
