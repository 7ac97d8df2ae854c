import { once } from 'node:events';
import { printable } from '../config/problem.js';

/** A byte string as the text that it encodes. */
export function fromByteString(bytes: string): string {
  return /[\x80-\xff]/.test(bytes) ? Buffer.from(bytes, 'latin1').toString() : bytes;
}

/** One decimal, or as many as it takes not to show a small share as none. */
export function percent(share: number): string {
  const value = share * 100;
  return `${value > 0 && value < 1 ? value.toPrecision(2) : value.toFixed(1)}%`;
}

export const times = (ratio: number): string => `${ratio.toFixed(2)}x`;
export const count = (value: number): string => value.toLocaleString('en-US');

/** Lines of columns. `align` has an `l` or an `r` for each; a column that is empty below its head is left out. */
export function table(align: string, head: string[], rows: string[][]): string[] {
  const cells = [head, ...rows].map((row) => row.map(printable));
  const columns = head
    .map((_, at) => ({ at, width: cells.reduce((most, row) => Math.max(most, row[at]?.length ?? 0), 0) }))
    .filter(({ at }) => rows.some((row) => row[at]));
  return cells.map((row) =>
    columns
      .map(({ at, width }) => (row[at] ?? '')[align[at] === 'r' ? 'padStart' : 'padEnd'](width))
      .join('  ')
      .trimEnd(),
  );
}

/** Waits for a slow reader. */
export async function write(text: string): Promise<void> {
  if (!process.stdout.write(text)) await once(process.stdout, 'drain');
}

/** Prints paragraphs of lines. */
export function printText(paragraphs: string[][]): Promise<void> {
  return write(`${paragraphs.map((lines) => lines.join('\n')).join('\n\n')}\n`);
}

/** JSON leaves some characters raw that a terminal acts on; they get JSON's own escapes. */
export function printJson(value: unknown): Promise<void> {
  const text = JSON.stringify(value, undefined, 2).replace(
    /[\x7f-\x9f\p{Bidi_Control}\p{Zl}\p{Zp}]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
  return write(`${text}\n`);
}
