import { ConfigError } from './problem.js';

const DECIMAL = String.raw`(?:\d+(?:\.\d*)?|\.\d+)`;
const NUMBER = new RegExp(`^[-+]?${DECIMAL}(?:e[-+]?\\d+)?$`, 'i');
const DURATION_PART = new RegExp(`(${DECIMAL})\\s*([a-z]+)\\s*`, 'giy');
const SIZE = new RegExp(`^(${DECIMAL})\\s*(?:([kmgt])(i?b?)|b)?$`, 'i');

const TIME_UNITS: readonly [RegExp, number][] = [
  [/^(ms|msecs?|milliseconds?)$/i, 1],
  [/^(s|secs?|seconds?)$/i, 1000],
  [/^(m|mins?|minutes?)$/i, 60_000],
  [/^(h|hrs?|hours?)$/i, 3_600_000],
  [/^(d|days?)$/i, 86_400_000],
];

export function parseNumber(text: string): number {
  if (NUMBER.test(text)) return Number(text);
  const hint = /^[\d.]+,[\d,.]+$/.test(text) ? ', with a decimal point and no thousands separator' : '';
  throw new ConfigError(`expected a number${hint}`);
}

export function parseBoolean(text: string): boolean | undefined {
  if (/^(true|yes|on)$/i.test(text)) return true;
  return /^(false|no|off)$/i.test(text) ? false : undefined;
}

/** `500ms`, `1.5s` or `1h30m`, in milliseconds. Only zero may go without a unit. */
export function parseDuration(text: string): number {
  if (NUMBER.test(text) && Number(text) >= 0) {
    if (Number(text) === 0) return 0;
    throw new ConfigError('a duration needs a unit: ms, s, m, h or d');
  }
  let total = 0;
  let length = 0;
  for (const [part, amount, name = ''] of text.matchAll(DURATION_PART)) {
    if (name === 'M') throw new ConfigError('M could mean months; write m for minutes, or d for days');
    const unit = TIME_UNITS.find(([pattern]) => pattern.test(name));
    if (!unit) break;
    total += Number(amount) * unit[1];
    length += part.length;
  }
  if (length === 0 || length < text.length)
    throw new ConfigError('expected a duration such as 500ms, 2s or 5m');
  // Zero turns many limits off, so a tiny duration must not round to it.
  return total > 0 ? Math.max(1, Math.round(total)) : 0;
}

/** In bytes. `KB` is 1,000; `KiB` and, as in nginx, `k` are 1,024. */
export function parseSize(text: string): number {
  const [, amount, prefix, suffix] = SIZE.exec(text) ?? [];
  if (amount === undefined) throw new ConfigError('expected a size such as 512, 64KiB or 10MB');
  if (prefix === undefined) {
    if (amount.includes('.')) throw new ConfigError('a size without a unit must be a whole number of bytes');
    return Number(amount);
  }
  const base = suffix?.toLowerCase() === 'b' ? 1000 : 1024;
  const bytes = Number(amount) * base ** ('kmgt'.indexOf(prefix.toLowerCase()) + 1);
  return bytes > 0 ? Math.max(1, Math.round(bytes)) : 0;
}

/** `20%` or `0.2`, as a fraction. */
export function parseShare(text: string): number {
  const digits = text.replace(/\s*%$/, '');
  const share = NUMBER.test(digits) ? Number(digits) / (digits === text ? 1 : 100) : Number.NaN;
  if (share >= 0 && share <= 1) return share;
  throw new ConfigError('expected a share from 0% to 100%, written as 20% or 0.2');
}

/** `5` or `0-5460`, as an inclusive range within the bounds. */
export function parseRange(text: string, min: number, max: number): [number, number] {
  const [, first, last = first] = /^(\d+)(?:\s*[-–]\s*(\d+))?$/.exec(text) ?? [];
  const range: [number, number] = [Number(first), Number(last)];
  if (range[0] >= min && range[0] <= range[1] && range[1] <= max) return range;
  throw new ConfigError(`expected a number or a rising range within ${min}-${max}`);
}
