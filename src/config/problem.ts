export type Path = readonly (string | number)[];

/** A mistake in the options. Its message never holds a value that could be a secret. */
export interface Problem {
  message: string;
  /** The option at fault. A mistake in the syntax has none. */
  path?: Path;
  /** Where in the file it is, in characters, once that is known. */
  offset?: number;
  /** The option's name is at fault, not its value. */
  atName?: boolean;
  /** The offending value, for options that hold no secret. */
  got?: unknown;
}

/** A config that cannot be used, with every mistake in it, one a line. The parser of one value throws it too. */
export class ConfigError extends Error {
  override readonly name = 'ConfigError';
  readonly problems: string[];

  constructor(problems: string | string[]) {
    const lines = [problems].flat().map(printable);
    super(lines.join('\n'));
    this.problems = lines;
  }
}

/** Keeps control and direction characters out of terminals and logs. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (char) => `\\u{${char.codePointAt(0)?.toString(16)}}`);
}

/** As in `routes[0].hash.key`. */
export function formatPath(path: Path): string {
  return path.map((step, i) => (typeof step === 'number' ? `[${step}]` : i > 0 ? `.${step}` : step)).join('');
}

export function describe({ path = [], message, got, atName }: Problem): string {
  const subject = formatPath(atName ? path.slice(0, -1) : path);
  const text = ['string', 'number', 'boolean'].includes(typeof got) ? String(got) : '';
  // Long values, and those that may carry credentials or a query, are left to the line number.
  const quote = /^[^@?=#]{1,60}$/.test(text) ? ` (got "${text}")` : '';
  return `${subject ? `${subject}: ` : ''}${message}${quote}`;
}

/** Collects problems, and knows which options are faulty so that one mistake is reported once. */
export class ProblemList {
  readonly all: Problem[] = [];
  readonly #faulty = new Set<string>();

  /** A file of nothing but mistakes is refused without reading it all. */
  get full(): boolean {
    return this.all.length >= 1000;
  }

  add(problem: Problem): void {
    if (this.full) return;
    this.all.push(problem);
    if (!problem.atName) this.markFaulty(problem.path ?? []);
  }

  refuse(path: Path, message: string): void {
    this.add({ path, message });
  }

  markFaulty(path: Path): void {
    for (let length = path.length; length > 0; length--) this.#faulty.add(formatPath(path.slice(0, length)));
  }

  /** Whether this option, or anything in it, has been reported. */
  isFaulty(path: Path): boolean {
    return this.#faulty.has(formatPath(path));
  }
}
