import { compileConfig } from './compile.js';
import { ConfigError, describe, formatPath, type Path } from './problem.js';
import type { Config } from './resolved.js';
import type { Environment } from './variables.js';

export interface Flags {
  upstream?: string[] | undefined;
  key?: string[] | undefined;
  listen?: string | undefined;
  adminListen?: string | undefined;
  healthPath?: string | undefined;
  workers?: string | number | undefined;
}

/** The config of `serve` without a file. A flag wins over its variable. Undefined when no upstream is given. */
export function configFromFlags(flags: Flags, env: Environment = process.env): Config | undefined {
  const origins = new Map<string, string>();
  const pick = (
    option: string,
    variable: string,
    flag?: string,
    given?: string | number | string[],
  ): unknown => {
    const fromFlag = given !== undefined && !(Array.isArray(given) && given.length === 0);
    origins.set(option, fromFlag ? `--${flag}` : variable);
    return fromFlag ? given : env[variable]?.trim() || undefined;
  };
  const upstreams = split(pick('upstreams', 'RINGWAY_UPSTREAMS', 'upstream', flags.upstream), /[\s,]+/);
  if (upstreams === undefined) return undefined;
  const options = {
    listen: pick('listen', 'RINGWAY_LISTEN', 'listen', flags.listen),
    admin: {
      listen: pick('admin.listen', 'RINGWAY_ADMIN_LISTEN', 'admin-listen', flags.adminListen),
      token: pick('admin.token', 'RINGWAY_ADMIN_TOKEN'),
    },
    workers: pick('workers', 'RINGWAY_WORKERS', 'workers', flags.workers),
    // A comma in a path pattern, as in {1,3}, does not start a new source.
    hash: { key: split(pick('hash.key', 'RINGWAY_KEY', 'key', flags.key), /,(?=\s*[a-z]+\s*(?:[:,]|$))/i) },
    healthCheck: { path: pick('healthCheck.path', 'RINGWAY_HEALTH_PATH', 'health-path', flags.healthPath) },
    upstreams,
  };
  const { result, problems } = compileConfig(options, '.', {});
  if (result) return result;
  throw new ConfigError(problems.map((problem) => describe(problem, nameOf(problem.path, origins))));
}

function split(value: unknown, separator: RegExp): string[] | undefined {
  if (value === undefined) return undefined;
  return [value].flat().flatMap((each) => String(each).split(separator).filter(Boolean));
}

/** As in `--upstream[1]`. */
function nameOf(path: Path, origins: Map<string, string>): string | undefined {
  const index = path.findIndex((step) => typeof step === 'number');
  const origin = origins.get(formatPath(index < 0 ? path : path.slice(0, index)));
  return origin && (index < 0 ? origin : `${origin}[${path[index]}]`);
}
