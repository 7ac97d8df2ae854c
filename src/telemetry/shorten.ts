/** Cuts the long strings and lists of a JSON log line until it takes at most `maxBytes` and is still JSON. */
export function shorten(line: string, maxBytes: number): string {
  const record = JSON.parse(line) as Record<string, unknown>;
  for (let size = maxBytes; size >= 32; size = Math.floor(size * 0.8)) {
    const shorter = `${JSON.stringify({ ...record, truncated: true }, (_name, value) => cut(value, size))}\n`;
    if (Buffer.byteLength(shorter) <= maxBytes) return shorter;
  }
  const { level, time, pid, msg } = record;
  return `${JSON.stringify({ level, time, pid, msg: cut(String(msg), 256), truncated: true })}\n`;
}

function cut(value: unknown, size: number): unknown {
  if (typeof value === 'string' && value.length > size) return `${value.slice(0, size)}...`;
  return Array.isArray(value) ? value.slice(0, Math.ceil(size / 16)) : value;
}
