import { parseFile } from '../../src/config/parse-file.js';
import type { Config, PoolConfig } from '../../src/config/schema.js';
import type { Environment } from '../../src/config/variables.js';

export const UPSTREAMS = '\nupstreams: [a:1]\n';

/** A variable reference. Written out, it would look like a slip in a template literal. */
export const variable = (body: string): string => `\${${body}}`;

export function problemsOf(content: string | Uint8Array, env: Environment = {}): string[] {
  return parseFile({ file: 'f', bytes: Buffer.from(content), env }).problems;
}

export function configOf(content: string | Uint8Array, env: Environment = {}): Config {
  const { config, problems } = parseFile({ file: 'f', bytes: Buffer.from(content), env });
  if (!config) throw new Error(problems.join('\n'));
  return config;
}

export function poolOf(content: string, env: Environment = {}): PoolConfig {
  return configOf(content, env).pools[0] as PoolConfig;
}
