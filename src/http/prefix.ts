// Puts a stripped path prefix back into the places where a response names a path.

import { isNamed } from './fields.js';

export interface PrefixMapping {
  readonly prefix: string;
  /** The `Host` that the client sent. */
  readonly publicHost: string;
  /** Other hosts by which the backend knows itself. A URL with one of them loses its origin. */
  readonly ownHosts: readonly (string | undefined)[];
}

const WITH_HOST = /^((?:https?:)?\/\/([^/?#]*))(.*)$/is;
const COOKIE_PATH = /(;[ \t]*path[ \t]*=[ \t]*)(\/[^;]*)/gi;

/** Changes `fields` in place. */
export function restorePrefix(fields: string[], mapping: PrefixMapping): void {
  for (let i = 0; i < fields.length; i += 2) {
    const name = fields[i] as string;
    const value = fields[i + 1] as string;
    if (isNamed(name, 'location') || isNamed(name, 'content-location'))
      fields[i + 1] = mapUrl(value, mapping);
    else if (isNamed(name, 'set-cookie')) fields[i + 1] = mapCookie(value, mapping.prefix);
  }
}

function mapUrl(url: string, { prefix, publicHost, ownHosts }: PrefixMapping): string {
  const [, origin, host = '', rest = ''] = WITH_HOST.exec(url) ?? [];
  if (origin === undefined) return url.startsWith('/') ? prefix + url : url;
  const path = prefix + (rest.startsWith('/') ? rest : `/${rest}`);
  const isSame = (other: string | undefined): boolean => other !== undefined && plain(other) === plain(host);
  if (isSame(publicHost)) return origin + path;
  return ownHosts.some(isSame) ? path : url;
}

const plain = (host: string): string => host.toLowerCase().replace(/:(80|443)$/, '');

function mapCookie(line: string, prefix: string): string {
  // Browsers drop such a cookie unless its path is /.
  if (/^[ \t]*__host-/i.test(line)) return line;
  // Without a final slash, the cookie also goes with a request for the bare prefix.
  return line.replace(
    COOKIE_PATH,
    (_, start: string, path: string) => start + prefix + (path.trim() === '/' ? '' : path),
  );
}
