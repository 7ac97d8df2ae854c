// The kinds of value that options take. A file gives every scalar as text, so that `8080`, `"8080"`
// and a variable read alike and an id such as `007` keeps its zeros.
import { z } from 'zod';
import { findName, oneOf, suggest } from './names.js';
import { ConfigError } from './problem.js';
import { parseBoolean, parseDuration, parseNumber, parseShare, parseSize } from './units.js';

/** `In` is what a program may pass, `Out` what Ringway makes of it. */
export type Value<Out, In = string> = z.ZodType<Out, In>;
type JsonSchema = Record<string, unknown>;

const MAX_TEXT = 8192;
const VARIABLE: JsonSchema = { type: 'string', pattern: String.raw`\$\{.+\}` };

/** A value read by `parse`, and shown to editors as `json`. Errors never quote a `secret`. */
export function value<Out, In>(
  json: JsonSchema,
  parse: (input: unknown) => Out,
  secret = false,
): Value<Out, In> {
  return z
    .custom<In>()
    .meta(json)
    .transform((input, context) => {
      try {
        return parse(input);
      } catch (error) {
        if (!(error instanceof ConfigError)) throw error;
        context.addIssue({ code: 'custom', message: error.message, params: { secret } });
        return z.NEVER;
      }
    });
}

export function textOf(input: unknown, maxLength: number = MAX_TEXT): string {
  if (!['string', 'number', 'boolean'].includes(typeof input)) {
    throw new ConfigError(`expected a single value, not a ${Array.isArray(input) ? 'list' : 'mapping'}`);
  }
  const text = String(input).trim();
  if (text.length > maxLength) throw new ConfigError(`must be at most ${maxLength} characters long`);
  if (text.includes('\uFFFD'))
    throw new ConfigError('holds bytes that are not UTF-8; save the file as UTF-8');
  return text;
}

function filledTextOf(input: unknown): string {
  const text = textOf(input);
  if (text === '') throw new ConfigError('must not be empty');
  return text;
}

export function scalar<Out, In>(json: JsonSchema, parse: (text: string) => Out): Value<Out, In> {
  return value({ anyOf: [json, VARIABLE] }, (input) => parse(filledTextOf(input)));
}

export function text<Out>(parse: (text: string) => Out): Value<Out> {
  return value({ type: 'string' }, (input) => parse(filledTextOf(input)));
}

export function secret(parse: (text: string) => string): Value<string> {
  const read = (input: unknown): string => {
    const text = filledTextOf(input);
    // Taken as it stands, the variable's name would be the secret.
    if (/^\$[A-Z_][A-Z\d_]*$/.test(text)) throw new ConfigError(`a variable needs braces: write \${NAME}`);
    return parse(text);
  };
  return value({ type: 'string' }, read, true);
}

export function numberOrText<Out>(parse: (text: string) => Out): Value<Out, number | string> {
  return value({ anyOf: [{ type: 'string' }, { type: 'number' }] }, (input) => parse(filledTextOf(input)));
}

export function within(number: number, min: number, max: number, range = `${min} to ${max}`): number {
  if (number >= min && number <= max) return number;
  throw new ConfigError(`must be from ${range}`);
}

export function parseInteger(text: string, min: number, max: number): number {
  const number = parseNumber(text);
  if (!Number.isInteger(number)) throw new ConfigError('expected a whole number');
  return within(number, min, max);
}

export function integer(min: number, max: number): Value<number, number> {
  return scalar({ type: 'integer', minimum: min, maximum: max }, (text) => parseInteger(text, min, max));
}

export function decimal(min: number, max: number): Value<number, number> {
  return scalar({ type: 'number', minimum: min, maximum: max }, (text) =>
    within(parseNumber(text), min, max),
  );
}

/** The default maximum is what a Node timer can hold. */
export function duration(min: '0' | '1ms', max = '24d'): Value<number, string | 0> {
  const [least, most] = [parseDuration(min), parseDuration(max)];
  const json = { anyOf: [{ type: 'string', pattern: '[A-Za-z]$' }, ...(least ? [] : [{ enum: [0, '0'] }])] };
  return scalar(json, (text) => within(parseDuration(text), least, most, `${min} to ${max}`));
}

export function size(min: string, max: string): Value<number, number | string> {
  return numberOrText((text) => within(parseSize(text), parseSize(min), parseSize(max), `${min} to ${max}`));
}

export const share: Value<number, number | string> = numberOrText(parseShare);

export function choice<const T extends (string | boolean)[]>(...choices: T): Value<T[number], T[number]> {
  const names = choices.map(String);
  return scalar({ enum: choices }, (text) => {
    const index = names.indexOf(findName(text, names) ?? String(parseBoolean(text)));
    if (index >= 0) return choices[index] as T[number];
    const meant = suggest(text, names);
    throw new ConfigError(`expected ${oneOf(names)}${meant ? `; did you mean "${meant}"?` : ''}`);
  });
}

export const flag: Value<boolean, boolean> = choice(true, false);

/** Free text that names something, such as an id. */
export const label: Value<string, number | string> = numberOrText((text) => {
  if (/[\p{Cc}\p{Cs}\p{Zl}\p{Zp}]/u.test(text)) throw new ConfigError('must not hold control characters');
  return textOf(text, 300);
});

/** A file name, or PEM text itself. */
export const pem: Value<string> = value({ type: 'string' }, (input) => textOf(input, 1 << 20), true);

export function oneOrMore<T extends z.ZodType>(item: T): z.ZodUnion<[T, z.ZodArray<T>]> {
  return z.union([item, z.array(item).min(1)]);
}

export function anyNumberOf<T extends z.ZodType>(item: T): z.ZodUnion<[T, z.ZodArray<T>]> {
  return z.union([item, z.array(item)]);
}

/** A block that `false` turns off and `true` turns on with its defaults. */
export function switchable<T extends z.ZodObject>(
  block: T,
): z.ZodUnion<[Value<z.output<T> | false, boolean>, T]> {
  const toggle = (input: unknown): z.output<T> | false => {
    const on = typeof input === 'object' ? undefined : parseBoolean(textOf(input));
    if (on === false) return false;
    const defaults = on ? block.safeParse({}).data : undefined;
    if (defaults) return defaults;
    throw new ConfigError(`expected false, or a mapping with ${oneOf(Object.keys(block.shape))}`);
  };
  return z.union([
    value<z.output<T> | false, boolean>({ anyOf: [{ type: 'boolean' }, VARIABLE] }, toggle, true),
    block,
  ]);
}

/** Names an option's default and meaning. */
export function option<T extends z.ZodType>(
  schema: T,
  fallback: z.core.util.NoUndefined<z.input<T>>,
  meaning: string,
): z.ZodPrefault<T> {
  return schema.prefault(fallback).describe(meaning);
}

/** An option that has no default, or one that depends on other options. */
export function optional<T extends z.ZodType>(schema: T, meaning: string): z.ZodOptional<T> {
  return schema.optional().describe(meaning);
}
