import { parseArgs } from 'node:util';
import { configFromFlags } from '../config/flags.js';
import { ConfigFile } from '../config/watch.js';
import type { ConfigSource } from '../runtime/proxy.js';
import { runProxy } from '../runtime/run.js';
import { type Command, findConfig, UsageError } from './command.js';

const help = `Usage: ringway serve [FILE]
       ringway serve --upstream URL [--upstream URL]... [OPTIONS]

Runs the proxy. A change to the file, or SIGHUP, reloads it; SIGTERM stops it gracefully.

  -c, --config FILE       the same as FILE (RINGWAY_CONFIG; default ringway.yaml)

Without a file:
  --upstream URL          a backend; repeat for more (RINGWAY_UPSTREAMS, comma-separated)
  --sticky                keep each browser on its backend with a cookie, for an app with
                          logins (RINGWAY_STICKY=true)
  --key SOURCE            what to hash, such as uri or header:x-tenant; repeat for fallbacks
                          (RINGWAY_KEY; default ip, or none with --sticky)
  --listen ADDRESS        a port or host:port (RINGWAY_LISTEN; default 8080)
  --admin-listen ADDRESS  (RINGWAY_ADMIN_LISTEN; default 127.0.0.1:9901)
  --health-path PATH      probe over HTTP instead of TCP (RINGWAY_HEALTH_PATH)
  --workers N|auto        processes that carry traffic (RINGWAY_WORKERS; default 1)
RINGWAY_ADMIN_TOKEN sets the token of the admin API. With a file, each variable is the
default of its option.

Examples, for an app with logins and for a cache:
  ringway serve --sticky --upstream 10.0.0.1:3000 --upstream 10.0.0.2:3000
  ringway serve --key uri --upstream 10.0.0.1:3000 --upstream 10.0.0.2:3000`;

function chooseSource(args: string[]): ConfigSource {
  const { values, positionals } = parseArgs({
    args,
    allowPositionals: true,
    options: {
      config: { type: 'string', short: 'c' },
      upstream: { type: 'string', multiple: true },
      key: { type: 'string', multiple: true },
      sticky: { type: 'boolean' },
      listen: { type: 'string' },
      'admin-listen': { type: 'string' },
      'health-path': { type: 'string' },
      workers: { type: 'string' },
    },
  });
  const { config: flagged, ...flags } = values;
  const [positional] = positionals;
  if (positional !== undefined && flags.upstream) {
    throw new UsageError(
      `unexpected ${JSON.stringify(positional)}: give a file, or --upstream before each backend`,
    );
  }
  if (positionals.length > (flagged === undefined ? 1 : 0)) throw new UsageError('serve takes one file');
  const named = flagged ?? positional;
  const file = findConfig(named);
  const [stray] = Object.keys(flags);
  if (stray && flagged !== undefined) {
    throw new UsageError(`--${stray} cannot go with --config: set it in the file`);
  }
  if (file !== undefined && !flags.upstream) {
    if (stray) throw new UsageError(`--${stray} cannot go with ${file}: set it in the file`);
    return new ConfigFile(file);
  }
  if (process.env.RINGWAY_CONFIG) {
    throw new UsageError(
      '--upstream cannot go with RINGWAY_CONFIG: unset it, or list the backend in the file',
    );
  }
  const { 'admin-listen': adminListen, 'health-path': healthPath, ...rest } = flags;
  const config = configFromFlags({ ...rest, adminListen, healthPath }, process.env);
  if (config) return { load: async () => config };
  if (stray) throw new UsageError(`--${stray} needs --upstream; with a config file, set it in the file`);
  throw new UsageError('nothing to serve: there is no ringway.yaml here, and no --config or --upstream');
}

export const command: Command = {
  help,
  async run(args) {
    await runProxy(chooseSource(args));
    return 0;
  },
};
