// From plain options to a resolved config: the schema, the rules between options, then the PEM files.
import { DEFAULT_ADMIN_LISTEN, parseListen } from './addresses.js';
import { Defaulted } from './environment.js';
import type { Digests } from './files.js';
import { Findings } from './findings.js';
import { PemReader } from './pem.js';
import { poolSchema } from './pool-schema.js';
import type { Problem } from './problem.js';
import { resolveConfig, resolvePool } from './resolve.js';
import type { Address, Config, PoolConfig } from './resolved.js';
import { checkConfig, checkPool } from './rules.js';
import { type ConfigOptions, configSchema, type PoolOptions } from './schema.js';
import { validate } from './validate.js';
import type { Environment } from './variables.js';

export interface Compiled<T> {
  /** Undefined when there are problems. */
  result: T | undefined;
  problems: Problem[];
  digests: Digests;
}

/** PEM files are looked for in `directory`. */
export function compileConfig(value: unknown, directory: string, env: Environment): Compiled<Config> {
  const findings = new Findings();
  const pem = new PemReader(directory, findings);
  const defaulted = new Defaulted(value, env);
  const draft = validate(configSchema, defaulted.value, findings);
  const adminListen = (draft?.admin?.listen as Address | undefined) ?? parseListen(DEFAULT_ADMIN_LISTEN);
  if (draft) {
    const listen = findings.isFaulty(['admin', 'listen']) ? undefined : adminListen;
    checkConfig({ ...draft, admin: { listen } }, findings);
    pem.fill(draft.tls, ['tls']);
    pem.fill(draft.upstreamTls, ['upstreamTls']);
    for (const [index, route] of (draft.routes ?? []).entries()) {
      pem.fill(route?.upstreamTls, ['routes', index, 'upstreamTls']);
    }
  }
  const problems = defaulted.blame(findings.problems);
  const result = problems.length === 0 ? resolveConfig(draft as ConfigOptions, adminListen) : undefined;
  return { result, problems, digests: pem.digests };
}

export function compilePool(value: unknown, directory: string): Compiled<PoolConfig> {
  const findings = new Findings();
  const pem = new PemReader(directory, findings);
  const draft = validate(poolSchema, value, findings);
  if (draft) {
    checkPool(draft, findings);
    pem.fill(draft.upstreamTls, ['upstreamTls']);
  }
  const { problems } = findings;
  const result = problems.length === 0 ? resolvePool(draft as PoolOptions) : undefined;
  return { result, problems, digests: pem.digests };
}
