import type { AccessEntry } from '../edge/access-entry.js';

const NEEDS_ESCAPE = /[^ !#-[\]-~]/;
const NOT_ASCII = /[^ -~]/g;
// With these the longest possible line still fits one atomic write.
const MAX_PATH = 2048;
const MAX_FIELD = 256;
const MAX_WORD = 64;

const AFTER_TIME = `Z","pid":${process.pid},"method":"`;

let second = Number.NaN;
let head = '';

/**
 * The line that pino would write, in ASCII so that its length is its size. It is put together by hand because
 * it is on the request path.
 */
export function accessLine(entry: AccessEntry, now: number): string {
  const millisecond = now % 1000;
  if (now - millisecond !== second) {
    second = now - millisecond;
    head = `{"level":"info","time":"${new Date(second).toISOString().slice(0, -4)}`;
  }
  const zeros = millisecond < 10 ? '00' : millisecond < 100 ? '0' : '';
  const client = entry.client === '' ? '' : `,"client":"${text(entry.client, MAX_WORD)}"`;
  const error = entry.error === '' ? '' : `,"error":"${text(entry.error, MAX_WORD)}"`;
  return (
    `${head}${zeros}${millisecond}${AFTER_TIME}${text(entry.method, MAX_WORD)}"${client}` +
    `,"host":"${text(entry.host, MAX_FIELD)}"` +
    `,"path":"${text(entry.path, MAX_PATH)}","status":${entry.status},"ms":${tenths(entry.ms)}` +
    `,"pool":"${text(entry.pool, MAX_FIELD)}","upstream":"${text(entry.upstream, MAX_FIELD)}"` +
    `,"reason":"${entry.reason}","attempts":${entry.attempts},"bytes":${entry.bytes}` +
    `,"requestId":"${text(entry.requestId, MAX_FIELD)}"` +
    `,"userAgent":"${text(entry.userAgent, MAX_FIELD)}"${error},"msg":"request"}\n`
  );
}

/** Two integers print several times faster than one fraction. */
function tenths(value: number): string {
  const rounded = Math.round(value * 10);
  return `${Math.floor(rounded / 10)}.${rounded % 10}`;
}

/** The inside of a JSON string, cut to `limit` bytes and then marked with three dots. */
function text(value: string, limit: number): string {
  if (value.length <= limit && !NEEDS_ESCAPE.test(value)) return value;
  let kept = value.slice(0, limit);
  let escaped = escapeText(kept);
  while (escaped.length > limit) {
    kept = kept.slice(0, Math.floor((kept.length * limit) / escaped.length));
    escaped = escapeText(kept);
  }
  return kept.length < value.length ? `${escaped}...` : escaped;
}

function escapeText(value: string): string {
  return JSON.stringify(value)
    .slice(1, -1)
    .replace(NOT_ASCII, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}
