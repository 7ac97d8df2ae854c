const FAILURES = {
  RINGWAY_REFUSED: [502, 'Bad gateway: the backend refused the connection'],
  RINGWAY_UNREACHABLE: [502, 'Bad gateway: the backend could not be reached'],
  RINGWAY_TLS: [502, 'Bad gateway: the TLS handshake with the backend failed'],
  RINGWAY_BROKEN: [502, 'Bad gateway: the backend broke the connection'],
  RINGWAY_BAD_RESPONSE: [502, 'Bad gateway: the backend sent an invalid response'],
  RINGWAY_NO_BACKEND: [503, 'Service unavailable: no healthy backend'],
  RINGWAY_AT_LIMIT: [503, 'Service unavailable: every backend is at its limit'],
  RINGWAY_PIN_AT_LIMIT: [503, "Service unavailable: this session's backend is at its limit"],
  RINGWAY_PIN_LOST: [503, "Service unavailable: this session's backend is gone"],
  RINGWAY_CLOSED: [503, 'Service unavailable: the balancer is closed'],
  RINGWAY_TIMEOUT: [504, 'Gateway timeout: the backend timed out'],
  RINGWAY_BODY_TIMEOUT: [408, 'Request timeout: the request body stopped arriving'],
  RINGWAY_BODY_TOO_LARGE: [413, 'Content too large: the request body is over the limit'],
} as const;

export type FailureCode = keyof typeof FAILURES;

/** Why a request got no response. The message names no address; `cause` may. */
export class BalancerError extends Error {
  override readonly name: string = 'BalancerError';
  readonly code: FailureCode;
  readonly statusCode: number;

  constructor(code: FailureCode, cause?: Error) {
    super(FAILURES[code][1], cause && { cause });
    this.code = code;
    this.statusCode = FAILURES[code][0];
  }
}

/** The pool is only busy, so the answer carries `Retry-After`. */
export function isAtLimit(code: string): boolean {
  return code.endsWith('_AT_LIMIT');
}

export function codeOf(error: Error): string {
  return String((error as NodeJS.ErrnoException).code ?? '');
}

/** The request itself cannot be sent, so no backend is to blame and none would do better. */
export function isCallersFault(error: Error): boolean {
  return /^UND_ERR_(INVALID_ARG|NOT_SUPPORTED|REQ_CONTENT_LENGTH_MISMATCH)$/.test(codeOf(error));
}

/** This machine ran out of something, which says nothing of the backend's health. */
export function isLocalShortage(error: Error): boolean {
  return /^E(MFILE|NFILE|NOBUFS|NOMEM|ADDRNOTAVAIL)$/.test(codeOf(error));
}

export function classify(error: Error, connected: boolean): FailureCode {
  const code = codeOf(error);
  if (/TIMEOUT$|^ETIMEDOUT$/.test(code)) return 'RINGWAY_TIMEOUT';
  if (code === 'ECONNREFUSED') return 'RINGWAY_REFUSED';
  if (/TLS|SSL|CERT|SIGNATURE|^EPROTO$/.test(code)) return 'RINGWAY_TLS';
  if (!connected) return 'RINGWAY_UNREACHABLE';
  const invalid =
    error.name === 'HTTPParserError' ||
    /^HPE_|^UND_ERR_HEADERS_OVERFLOW$/.test(code) ||
    /^bad (response|upgrade)$/.test(error.message);
  return invalid ? 'RINGWAY_BAD_RESPONSE' : 'RINGWAY_BROKEN';
}
