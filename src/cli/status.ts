import { parseArgs } from 'node:util';
import { fetchStatus } from '../admin/client.js';
import { printable, statusLines } from '../admin/status-text.js';
import { type Command, UsageError } from './command.js';
import { findAdmin } from './status-target.js';

const help = `Usage: ringway status [OPTIONS]

Shows the pools and backends of a running Ringway, read from its admin listener.

Options:
  -c, --config FILE  take admin.listen and admin.token from this file
                     (default: RINGWAY_CONFIG, else ringway.yaml if it is there)
  --admin ADDRESS    the admin listener, as a port, host:port or URL
                     (default: the config's, else RINGWAY_ADMIN_LISTEN, else 127.0.0.1:9901)
  --token TOKEN      the admin token (default: the config's, else RINGWAY_ADMIN_TOKEN)
  --route NAME       show this pool only; the top-level upstreams are "default"
  --json             print the answer of /api/v1/status

Example:
  ringway status --admin 127.0.0.1:9901 --route images`;

async function run(args: string[]): Promise<number> {
  const { values } = parseArgs({
    args,
    options: {
      config: { type: 'string', short: 'c' },
      admin: { type: 'string' },
      token: { type: 'string' },
      route: { type: 'string' },
      json: { type: 'boolean' },
    },
  });
  const { url, token } = await findAdmin(values);
  const status = await fetchStatus(url, token);

  if (values.route !== undefined) {
    const names = status.pools.map(({ name }) => name).join(', ');
    status.pools = status.pools.filter(({ name }) => name === values.route);
    if (status.pools.length === 0) {
      throw new UsageError(`there is no route ${JSON.stringify(values.route)}; there are: ${names}`);
    }
  }
  const lines = values.json
    ? JSON.stringify(status, null, 2).split('\n').map(printable)
    : statusLines(status);
  process.stdout.write(`${lines.join('\n')}\n`);
  return 0;
}

export const command: Command = { help, run };
