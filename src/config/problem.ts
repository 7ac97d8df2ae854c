export type Path = readonly (string | number)[];

/** A mistake in the options. Its message never holds a value that could be a secret. */
export interface Problem {
  path: Path;
  message: string;
  /** The option's name is at fault, not its value. */
  atName?: boolean;
  /** The offending value, for options that hold no secret. */
  got?: unknown;
}

/** A config that cannot be used, with every mistake in it, one a line. */
export class ConfigError extends Error {
  override readonly name = 'ConfigError';
  readonly problems: string[];

  constructor(problems: string[]) {
    const lines = problems.map(printable);
    super(lines.join('\n'));
    this.problems = lines;
  }
}

/** Thrown by the parser of one value. */
export class Mistake extends Error {}

/** Keeps control and direction characters out of terminals and logs. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (char) => `\\u{${char.codePointAt(0)?.toString(16)}}`);
}

/** As in `routes[0].hash.key`. */
export function formatPath(path: Path): string {
  return path.map((step, i) => (typeof step === 'number' ? `[${step}]` : i > 0 ? `.${step}` : step)).join('');
}

export function describe({ path, message, got, atName }: Problem): string {
  const subject = formatPath(atName ? path.slice(0, -1) : path);
  const text = ['string', 'number', 'boolean'].includes(typeof got) ? String(got) : '';
  // Long values, and those that may carry credentials or a query, are left to the line number.
  const quote = /^[^@?=#]{1,60}$/.test(text) ? ` (got "${text}")` : '';
  return `${subject ? `${subject}: ` : ''}${message}${quote}`;
}
