import { existsSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { configFromFlags } from '../config/flags.js';
import { ConfigFile } from '../config/watch.js';
import type { ConfigSource } from '../runtime/proxy.js';
import { runProxy } from '../runtime/run.js';
import { type Command, configPath, UsageError } from './command.js';

const help = `Usage: ringway serve [--config FILE]
       ringway serve --upstream URL [--upstream URL]... [OPTIONS]

Runs the proxy. A change to the file, or SIGHUP, reloads it; SIGTERM stops it gracefully.

  -c, --config FILE       the config file (RINGWAY_CONFIG; default ringway.yaml)

Without a file:
  --upstream URL          a backend; repeat for more (RINGWAY_UPSTREAMS, comma-separated)
  --key SOURCE            what to hash, such as cookie:session; repeat for fallbacks
                          (RINGWAY_KEY; default ip)
  --listen ADDRESS        a port or host:port (RINGWAY_LISTEN; default 8080)
  --admin-listen ADDRESS  (RINGWAY_ADMIN_LISTEN; default 127.0.0.1:9901)
  --health-path PATH      probe over HTTP instead of TCP (RINGWAY_HEALTH_PATH)
  --workers N|auto        processes that carry traffic (RINGWAY_WORKERS; default 1)
RINGWAY_ADMIN_TOKEN sets the token of the admin API.

Example:
  ringway serve --upstream 10.0.0.1:3000 --upstream 10.0.0.2:3000 --key cookie:session`;

function chooseSource(args: string[]): ConfigSource {
  const { values } = parseArgs({
    args,
    options: {
      config: { type: 'string', short: 'c' },
      upstream: { type: 'string', multiple: true },
      key: { type: 'string', multiple: true },
      listen: { type: 'string' },
      'admin-listen': { type: 'string' },
      'health-path': { type: 'string' },
      workers: { type: 'string' },
    },
  });
  const { config: file, ...flags } = values;
  if (file === undefined) {
    const { 'admin-listen': adminListen, 'health-path': healthPath, ...rest } = flags;
    const config = configFromFlags({ ...rest, adminListen, healthPath }, process.env);
    if (config) return { load: async () => config };
  }
  const [stray] = Object.keys(flags);
  if (stray && file !== undefined)
    throw new UsageError(`--${stray} cannot go with --config: set it in the file`);
  if (stray) throw new UsageError(`--${stray} needs --upstream; with a config file, set it in the file`);
  const path = configPath(file);
  if (file === undefined && !process.env.RINGWAY_CONFIG && !existsSync(path)) {
    throw new UsageError(`nothing to serve: there is no ${path} here, and no --config or --upstream`);
  }
  return new ConfigFile(path);
}

export const command: Command = {
  help,
  async run(args) {
    await runProxy(chooseSource(args));
    return 0;
  },
};
