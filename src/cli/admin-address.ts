import { DEFAULT_ADMIN_LISTEN, reachable } from '../config/addresses.js';
import { compileConfig } from '../config/compile.js';
import { ConfigDocument } from '../config/document.js';
import { decode } from '../config/files.js';
import { ConfigError, loadConfig, readConfigBytes } from '../config/load.js';
import { findName } from '../config/names.js';
import type { Config } from '../config/schema.js';
import { isMapping } from '../config/validate.js';
import { withoutBrackets } from '../http/addresses.js';
import { findConfig, UsageError } from './command.js';

type Flags = Partial<Record<'config' | 'admin' | 'token', string | undefined>>;

/** Where a command asks, and with which token: a flag wins, then the config, then the environment. */
export async function findAdmin(flags: Flags): Promise<{ url: URL; token: string | undefined }> {
  const { RINGWAY_ADMIN_LISTEN, RINGWAY_ADMIN_TOKEN } = process.env;
  const admin = await readAdmin(flags);
  const url = toUrl(
    flags.admin ?? (admin ? reachable(admin.listen) : RINGWAY_ADMIN_LISTEN?.trim() || DEFAULT_ADMIN_LISTEN),
  );
  return { url, token: flags.token ?? admin?.token ?? (RINGWAY_ADMIN_TOKEN?.trim() || undefined) };
}

async function readAdmin(flags: Flags): Promise<Config['admin'] | undefined> {
  // The token in a file that nobody named must not go to an address that the file does not name.
  if (flags.admin !== undefined && flags.config === undefined) return undefined;
  const file = findConfig(flags.config);
  if (file === undefined) return undefined;
  try {
    return (await loadConfig(file)).admin;
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    const admin = await salvageAdmin(file).catch(() => undefined);
    if (admin) return admin;
    throw new ConfigError([
      ...error.problems,
      'To ask without this file, give --admin ADDRESS in its place.',
    ]);
  }
}

/** The admin block alone. A rejected reload, or a secret that this shell lacks, must not hide the status. */
async function salvageAdmin(file: string): Promise<Config['admin'] | undefined> {
  const document = new ConfigDocument(decode(await readConfigBytes(file)), process.env);
  const root = document.root?.value;
  if (!isMapping(root)) return undefined;
  const name = findName('admin', Object.keys(root));
  // The schema wants an upstream; this one is never dialled.
  const alone = { ...(name && { admin: root[name] }), upstreams: ['http://unused.invalid'] };
  const { RINGWAY_ADMIN_LISTEN, RINGWAY_ADMIN_TOKEN } = process.env;
  const admin = compileConfig(alone, '.', { RINGWAY_ADMIN_LISTEN, RINGWAY_ADMIN_TOKEN }).result?.admin;
  const token = document.locate(['admin', 'token']);
  const unset = token.expanded && document.problems.some(({ offset = 0 }) => offset === token.offset);
  return admin && unset ? { listen: admin.listen } : admin;
}

function toUrl(address: string): URL {
  const withHost = address.replace(/^(\*?:)?(?=\d+$)/, '127.0.0.1:');
  const text = withHost.includes('://') ? withHost : `http://${withHost}`;
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || url.username || url.password) {
    throw new UsageError('the admin address must be a port, host:port, or an http(s) URL without a user');
  }
  if (url.port === '0')
    throw new UsageError('the admin port is 0, any free one; give the real one with --admin');
  if (url.port) url.host = reachable({ host: withoutBrackets(url.hostname), port: Number(url.port) });
  if (!url.pathname.endsWith('/')) url.pathname += '/';
  return url;
}
