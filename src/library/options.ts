import { ConfigError, parsePool } from '../config/load.js';
import type { PoolConfig, PoolInput } from '../config/schema.js';

/** The options of one pool, spelt as in a config file. */
export interface PoolOptions extends Omit<PoolInput, 'headers'> {
  /** The other header rules belong to the standalone proxy. */
  headers?: { host?: 'client' | 'upstream' | undefined } | undefined;
}

/** Throws a `ConfigError`, also for options that would be silently ignored outside the proxy. */
export function readPoolOptions(options: PoolOptions): PoolConfig {
  const config = parsePool(options);
  const problems = Object.keys(options.headers ?? {})
    .filter((name) => name !== 'host')
    .map((name) => `headers.${name}: only the standalone proxy has this option`);
  if (problems.length > 0) throw new ConfigError(problems);
  return config;
}
