// Header fields travel as flat lists (name, value, name, value...) of byte strings, as Node reads them.

/** Compares lengths first, so that most names are ruled out without making a new string. */
export function isNamed(name: string, lowerCase: string): boolean {
  return name.length === lowerCase.length && (name === lowerCase || name.toLowerCase() === lowerCase);
}

/** The first value of a field that is not empty. */
export function fieldValue(headers: readonly string[], lowerCase: string): string | undefined {
  for (let i = 0; i < headers.length; i += 2) {
    if (isNamed(headers[i] as string, lowerCase) && headers[i + 1] !== '') return headers[i + 1];
  }
  return undefined;
}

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

export function pairsOf(fields: readonly string[]): [string, string][] {
  return fields.flatMap((name, i): [string, string][] =>
    i % 2 === 0 ? [[name, fields[i + 1] as string]] : [],
  );
}

export function toBuffers(fields: readonly string[]): Buffer[] {
  return fields.map((field) => Buffer.from(field, 'latin1'));
}

/** Most heads arrive in one read. Decoding that once costs less than decoding each name and value. */
export function decodeFields(raw: readonly Buffer[]): string[] {
  const first = raw[0];
  const last = raw[raw.length - 1];
  if (!first || !last) return [];
  const { buffer, byteOffset: start } = first;
  const size = last.byteOffset + last.length - start;
  const whole = size > 0 && last.buffer === buffer ? Buffer.from(buffer, start, size).toString('latin1') : '';
  return raw.map((field) => {
    const from = field.byteOffset - start;
    const inside = field.buffer === buffer && from >= 0 && from + field.length <= whole.length;
    return inside ? whole.slice(from, from + field.length) : field.toString('latin1');
  });
}
