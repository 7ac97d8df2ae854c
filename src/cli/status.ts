import { parseArgs } from 'node:util';
import { type Command, UsageError } from './command.js';
import { printJson, printText } from './print.js';
import { fetchStatus } from './status-client.js';
import { findAdmin } from './status-target.js';
import { statusLines } from './status-text.js';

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
  await (values.json ? printJson(status) : printText([statusLines(status)]));
  return 0;
}

export const command: Command = { help, run };
