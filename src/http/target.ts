// The parts of a request's target and host, as byte strings and never normalised.
import { isNamed } from './fields.js';
/** A `Host` value in lower case, without its port or a final dot. */
export function hostName(host: string): string {
  const colon = host.lastIndexOf(':');
  const name = colon > host.lastIndexOf(']') ? host.slice(0, colon) : host;
  return (name.endsWith('.') ? name.slice(0, -1) : name).toLowerCase();
}

/** A request target without its query. */
export function pathOf(target: string): string {
  const mark = target.indexOf('?');
  return mark === -1 ? target : target.slice(0, mark);
}

/** The target without a prefix that it is known to have. */
export function stripPrefix(target: string, prefix: string): string {
  const rest = target.slice(prefix.length);
  return rest.startsWith('/') || rest === '*' ? rest : `/${rest}`;
}

/**
 * The first value of a query parameter that is not empty. URLSearchParams would turn all bytes that are not
 * UTF-8 into one replacement character, merging keys. `likeNginx` ignores the name's case and decodes nothing.
 */
export function queryValue(target: string, name: string, likeNginx: boolean): string | undefined {
  const mark = target.indexOf('?');
  if (mark === -1) return undefined;
  for (const pair of target.slice(mark + 1).split('&')) {
    const equals = pair.indexOf('=');
    if (equals === -1 || equals === pair.length - 1) continue;
    const found = decodeBytes(pair.slice(0, equals));
    if (likeNginx ? !isNamed(found, name) : found !== name) continue;
    return likeNginx ? pair.slice(equals + 1) : decodeBytes(pair.slice(equals + 1));
  }
  return undefined;
}

/** Percent-decodes a part of a query into a byte string. */
export function decodeBytes(text: string): string {
  return text.replace(/\+|%[0-9a-f]{2}/gi, (match) =>
    match === '+' ? ' ' : String.fromCharCode(Number.parseInt(match.slice(1), 16)),
  );
}

/** One spelling for all that mean the same path. `/`, `?` and `%` stay encoded, as they would change its meaning. */
export function decodedPath(path: string): string {
  return path.replace(/%([\da-f]{2})/gi, (encoded, hex: string) => {
    const character = String.fromCharCode(Number.parseInt(hex, 16));
    return '/?%'.includes(character) ? encoded.toUpperCase() : character;
  });
}
