import { createRequire } from 'node:module';

export const VERSION = (createRequire(import.meta.url)('../../package.json') as { version: string }).version;

/** When this process started, in epoch milliseconds. */
export const STARTED_AT = Math.round(performance.timeOrigin);
