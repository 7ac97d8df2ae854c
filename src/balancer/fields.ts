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

/**
 * The first value of a cookie that is not empty (and is `wanted`), byte for byte. A cookie library would parse every
 * pair of a header that can be 20 KB long; this looks for the one name. With `anyCase`, give it in lower case.
 */
export function cookieValue(
  headers: readonly string[],
  name: string,
  wanted?: (value: string) => boolean,
  anyCase = false,
): string | undefined {
  for (let i = 0; i < headers.length; i += 2) {
    if (!isNamed(headers[i] as string, 'cookie')) continue;
    const value = findCookie(headers[i + 1] as string, name, anyCase, wanted);
    if (value !== undefined) return value;
  }
  return undefined;
}

function findCookie(
  line: string,
  name: string,
  anyCase: boolean,
  wanted?: (value: string) => boolean,
): string | undefined {
  for (let start = 0; start < line.length; ) {
    const semicolon = line.indexOf(';', start);
    const end = semicolon === -1 ? line.length : semicolon;
    start = skipBlanks(line, start);
    if (anyCase ? isNamed(line.slice(start, start + name.length), name) : line.startsWith(name, start)) {
      const equals = skipBlanks(line, start + name.length);
      const from = skipBlanks(line, equals + 1);
      let to = end;
      while (to > from && isBlank(line, to - 1)) to--;
      const value = line[equals] === '=' ? line.slice(from, to) : '';
      if (value !== '' && (!wanted || wanted(value))) return value;
    }
    start = end + 1;
  }
  return undefined;
}

// Not trim(), which also takes 0xA0, a byte of many UTF-8 characters.
function isBlank(text: string, at: number): boolean {
  return text[at] === ' ' || text[at] === '\t';
}

function skipBlanks(text: string, at: number): number {
  while (isBlank(text, at)) at++;
  return at;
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
