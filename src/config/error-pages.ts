import { isUtf8 } from 'node:buffer';
import { extname, resolve } from 'node:path';
import { type Digests, readWatched, whyUnreadable } from './files.js';
import { ConfigError, type ProblemList } from './problem.js';
import type { Config } from './resolved.js';

const TYPES = new Map([
  ['.html', 'text/html'],
  ['.htm', 'text/html'],
  ['.json', 'application/json'],
  ['.txt', 'text/plain'],
]);

/** Reads the files of `errorPages`, which are sent byte for byte. */
export function readErrorPages(
  names: Record<string, string | undefined>,
  directory: string,
  digests: Digests,
  found: ProblemList,
): Config['errorPages'] {
  const pages: Config['errorPages'] = {};
  for (const [status, name = ''] of Object.entries(names)) {
    try {
      const type = TYPES.get(extname(name).toLowerCase());
      if (!type) throw new ConfigError('expected a file whose name ends in .html, .json or .txt');
      const bytes = readWatched(resolve(directory, name), digests);
      // A page in another encoding must name it itself.
      const charset = type.startsWith('text/') && isUtf8(bytes) ? '; charset=utf-8' : '';
      pages[Number(status)] = { type: type + charset, body: bytes.toString('latin1') };
    } catch (error) {
      found.add({ path: ['errorPages', status], message: whyUnreadable(error), got: name });
    }
  }
  return pages;
}
