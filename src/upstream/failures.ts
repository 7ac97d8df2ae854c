// Says whose fault a failed attempt is, from the error that its transport gave.

import type { FailureCode } from '../balancer/errors.js';
import { codeOf, isLocalShortage } from '../http/system-errors.js';
/** The request itself cannot be sent, so no backend is to blame and none would do better. */
export function isCallersFault(error: Error): boolean {
  return /^UND_ERR_(INVALID_ARG|NOT_SUPPORTED|REQ_CONTENT_LENGTH_MISMATCH)$/.test(codeOf(error));
}

export function classify(error: Error, connected: boolean): FailureCode {
  const code = codeOf(error);
  if (isLocalShortage(error)) return 'RINGWAY_SHORTAGE';
  if (/TIMEOUT$|^ETIMEDOUT$/.test(code)) return 'RINGWAY_TIMEOUT';
  if (code === 'ECONNREFUSED' || code === 'ENOENT') return 'RINGWAY_REFUSED';
  if (/TLS|SSL|CERT|SIGNATURE|^EPROTO$/.test(code)) return 'RINGWAY_TLS';
  if (code === 'ERR_HTTP2_ERROR') return 'RINGWAY_BAD_RESPONSE';
  if (!connected) return 'RINGWAY_UNREACHABLE';
  const invalid =
    error.name === 'HTTPParserError' ||
    /^HPE_|^UND_ERR_HEADERS_OVERFLOW$|^RINGWAY_BAD_HEAD$/.test(code) ||
    /^bad (response|upgrade)$/.test(error.message);
  return invalid ? 'RINGWAY_BAD_RESPONSE' : 'RINGWAY_BROKEN';
}
