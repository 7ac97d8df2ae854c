// Config values that end up in HTTP messages. What could not be sent is refused here.
import { ConfigError } from './problem.js';

/** The framing and the connection are Ringway's own (RFC 9110, 7.6.1). */
const MANAGED_HEADERS = new Set([
  'connection',
  'content-length',
  'expect',
  'keep-alive',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
]);

/** A header or cookie name. */
export function parseToken(text: string): string {
  if (/^[\w!#$%&'*+.^`|~-]{1,256}$/.test(text) && text !== '__proto__') return text;
  throw new ConfigError("a name may hold only ASCII letters, digits and !#$%&'*+-.^_`|~");
}

export function parseEditableHeader(text: string): string {
  if (MANAGED_HEADERS.has(text.toLowerCase())) {
    throw new ConfigError(
      'Ringway manages this header itself, as it belongs to the connection or the framing',
    );
  }
  return parseToken(text);
}

export function parseHeaderValue(text: string): string {
  if (/[\p{Cc}\p{Cs}]/u.test(text.replaceAll('\t', ''))) {
    throw new ConfigError('a header value must not hold line breaks or control characters');
  }
  return text;
}

/** A path with an optional query, percent-encoded as a client would send it. */
export function parseTarget(text: string): string {
  if (!text.startsWith('/')) throw new ConfigError('a path must start with /');
  if (/[\p{Cc}\p{Cs}#]/u.test(text)) throw new ConfigError('a path must not hold # or control characters');
  return text.replace(/[^!-~]+/gu, encodeURIComponent);
}

export function parsePathPrefix(text: string): string {
  if (/[*?]/.test(text)) {
    throw new ConfigError('expected a plain prefix such as /api, which matches all below it; no * or query');
  }
  return parseTarget(text).replace(/\/+$/, '');
}

export function parseCookiePath(text: string): string {
  if (/[;?]/.test(text)) throw new ConfigError('a cookie path must not hold ; or ?');
  return parseTarget(text);
}
