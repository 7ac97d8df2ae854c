import { type Compiled, compileConfig, compilePool } from './compile.js';
import { readLimited, whyUnreadable } from './files.js';
import { parseFile } from './parse-file.js';
import { ConfigError, describe } from './problem.js';
import type { Config, PoolConfig } from './resolved.js';
import type { Environment } from './variables.js';

export { ConfigError };

/** Reads and checks a config file. Rejects with a `ConfigError`. */
export async function loadConfig(file: string, env: Environment = process.env): Promise<Config> {
  const { config, problems } = parseFile({ file, bytes: await readConfigBytes(file), env });
  if (!config) throw new ConfigError(problems);
  return config;
}

/** Checks options given as a plain object. Variables are not expanded. */
export function parseConfig(value: unknown): Config {
  return unwrap(compileConfig(value, '.', {}));
}

/** Checks the options of a single pool. */
export function parsePool(value: unknown): PoolConfig {
  return unwrap(compilePool(value, '.'));
}

export async function readConfigBytes(file: string): Promise<Buffer> {
  try {
    return await readLimited(file);
  } catch (error) {
    throw new ConfigError([`${file}: ${whyUnreadable(error)}`]);
  }
}

function unwrap<T>({ result, problems }: Compiled<T>): T {
  if (result === undefined) throw new ConfigError(problems.map((problem) => describe(problem)));
  return result;
}
