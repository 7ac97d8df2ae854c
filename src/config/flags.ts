import { compileConfig } from './compile.js';
import { rename, SETTINGS, splitList } from './environment.js';
import { ConfigError, describe } from './problem.js';
import type { Config } from './resolved.js';
import type { Environment } from './variables.js';

export interface Flags {
  upstream?: string[] | undefined;
  key?: string[] | undefined;
  sticky?: boolean | undefined;
  listen?: string | undefined;
  adminListen?: string | undefined;
  healthPath?: string | undefined;
  workers?: string | number | undefined;
}

const FLAG_OF = new Map([
  ['listen', '--listen'],
  ['admin.listen', '--admin-listen'],
  ['workers', '--workers'],
  ['hash.key', '--key'],
  ['healthCheck.path', '--health-path'],
  ['upstreams', '--upstream'],
]);

/** The config of `serve` without a file. A flag wins over its variable. Undefined when no upstream is given. */
export function configFromFlags(flags: Flags, env: Environment = process.env): Config | undefined {
  const upstreams = list(flags.upstream, SETTINGS.RINGWAY_UPSTREAMS.separator);
  if (!upstreams && !env.RINGWAY_UPSTREAMS?.trim()) return undefined;
  const options = {
    listen: flags.listen,
    admin: { listen: flags.adminListen },
    workers: flags.workers,
    hash: { key: list(flags.key, SETTINGS.RINGWAY_KEY.separator) },
    healthCheck: { path: flags.healthPath },
    upstreams,
  };
  const { result, problems } = compileConfig(options, '.', {
    ...env,
    ...(upstreams && { RINGWAY_UPSTREAMS: '' }),
    ...(flags.sticky && { RINGWAY_STICKY: 'true' }),
  });
  if (result) return result;
  throw new ConfigError(
    problems.map((problem) => describe({ ...problem, path: rename(problem.path, FLAG_OF) ?? problem.path })),
  );
}

function list(values: string[] | undefined, separator: RegExp): string[] | undefined {
  return values?.length ? splitList(values, separator) : undefined;
}
