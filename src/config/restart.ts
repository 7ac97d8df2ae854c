import { isDeepStrictEqual } from 'node:util';
import type { Config } from './resolved.js';

/** What is fixed once the listeners and workers exist. */
const FIXED: Record<string, (config: Config) => unknown> = {
  listen: ({ listen }) => [listen.host, listen.port],
  'admin.listen': ({ admin }) => [admin.listen.host, admin.listen.port],
  workers: ({ workers }) => workers,
  plugins: ({ plugins }) => plugins,
  tls: ({ tls }) => tls !== undefined,
  'limits.headerSize': ({ limits }) => limits.headerSize,
};

/** The names of the changed options that a reload cannot apply. */
export function needsRestart(running: Config, next: Config): string[] {
  return Object.entries(FIXED)
    .filter(([, read]) => !isDeepStrictEqual(read(running), read(next)))
    .map(([name]) => name);
}

/** `wanted`, with the running value of each setting that only a restart can change. */
export function keepFixedSettings(running: Config, wanted: Config): Config {
  return {
    ...wanted,
    listen: running.listen,
    admin: { ...wanted.admin, listen: running.admin.listen },
    workers: running.workers,
    plugins: running.plugins,
    tls: running.tls && (wanted.tls ?? running.tls),
    limits: { ...wanted.limits, headerSize: running.limits.headerSize },
  };
}
