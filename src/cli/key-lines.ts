import type { Readable } from 'node:stream';

const MAX_LINE = 1024 * 1024;

/**
 * The keys of a stream, one a line, as byte strings in batches. Empty lines and a byte order mark are
 * skipped. Not node:readline, which would gather a line of any length and costs a promise for each.
 */
export async function* readKeys(input: Readable, name: string): AsyncGenerator<string[]> {
  const keysOf = (lines: string[]): string[] =>
    lines.map((line) => (line.endsWith('\r') ? line.slice(0, -1) : line)).filter((line) => line !== '');
  let rest: string | undefined;
  try {
    for await (const chunk of input.setEncoding('latin1') as AsyncIterable<string>) {
      const lines = (rest === undefined ? chunk.replace(/^\xef\xbb\xbf/, '') : rest + chunk).split('\n');
      if ((lines[0] as string).length > MAX_LINE) throw new Error('a line is longer than 1 MiB');
      rest = lines.pop();
      yield keysOf(lines);
    }
  } catch (error) {
    throw new Error(`cannot read keys from ${name}: ${(error as Error).message}`, { cause: error });
  }
  yield keysOf([rest ?? '']);
}
