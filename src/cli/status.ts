import { parseArgs } from 'node:util';
import { ADMIN_FLAGS, ADMIN_FLAGS_HELP, AdminClient } from './admin-client.js';
import type { Command } from './command.js';
import { printJson, printText } from './print.js';
import { statusLines } from './status-text.js';

const help = `Usage: ringway status [OPTIONS]

Shows the pools and backends of a running Ringway, read from its admin listener.

Options:
${ADMIN_FLAGS_HELP}
  --route NAME       show this pool only; the top-level upstreams are "default"
  --json             print the answer of /api/v1/status

Example:
  ringway status --admin 127.0.0.1:9901 --route images`;

async function run(args: string[]): Promise<number> {
  const { values } = parseArgs({ args, options: ADMIN_FLAGS });
  const status = await (await AdminClient.find(values)).status(values.route);
  await (values.json ? printJson(status) : printText([statusLines(status)]));
  return 0;
}

export const command: Command = { help, run };
