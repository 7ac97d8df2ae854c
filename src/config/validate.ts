// Applies the schema to what people write. A plain zod parse knows one spelling per name and gives no
// value once anything fails, so this walks the schema's mappings and lists and lets zod parse the values.
import { z } from 'zod';
import { findName, oneOf, suggest } from './names.js';
import type { Path, ProblemList } from './problem.js';

/** Checked options in which every faulty value is `undefined`, so that further rules can still run. */
export type Draft<T> = T extends readonly [number, number]
  ? T
  : T extends readonly (infer Item)[]
    ? (Draft<Item> | undefined)[]
    : T extends object
      ? { [Name in keyof T]?: Draft<T[Name]> | undefined }
      : T;

/** On a mapping: the names that came from a YAML merge key, which yield to the mapping's own. */
export const MERGED = Symbol('merged');
export type Mapping = { [name: string]: unknown; [MERGED]?: Set<string> };

/** Top-level names that are not options: holders of YAML anchors, and an editor's schema link. */
const IGNORED = /^(x[-_]|\$schema$)/i;

export function validate<T extends z.ZodType>(
  schema: T,
  value: unknown,
  found: ProblemList,
): Draft<z.output<T>> | undefined {
  return read(schema, value ?? {}, [], found) as Draft<z.output<T>> | undefined;
}

export function isMapping(value: unknown): value is Mapping {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function read(schema: z.core.$ZodType, value: unknown, path: Path, found: ProblemList): unknown {
  const refuse = (message: string): undefined => void found.refuse(path, message);
  if (found.full) return undefined;
  const absent = value === undefined || value === null;
  if (schema instanceof z.ZodOptional) return absent ? undefined : read(schema.unwrap(), value, path, found);
  if (schema instanceof z.ZodPrefault) {
    return read(schema.unwrap(), value ?? schema.def.defaultValue, path, found);
  }
  if (absent) return refuse(typeof path.at(-1) === 'number' ? 'must not be empty' : 'is required');
  if (schema instanceof z.ZodUnion) {
    const kind = Array.isArray(value) ? z.ZodArray : isMapping(value) ? z.ZodObject : z.ZodPipe;
    const option = schema.options.find((each) => each instanceof kind) ?? schema.options[0];
    return read(option as z.ZodType, value, path, found);
  }
  if (schema instanceof z.ZodArray) {
    if (!Array.isArray(value)) return refuse('expected a list: put "- " before each entry');
    for (const { _zod: check } of (schema.def.checks ?? []) as z.core.$ZodChecks[]) {
      if (check.def.check === 'min_length' && value.length < check.def.minimum) {
        return refuse('must not be empty: list at least one');
      }
      if (check.def.check === 'max_length' && value.length > check.def.maximum) {
        return refuse(`must have at most ${check.def.maximum} entries`);
      }
    }
    return Array.from(value, (item, index) => read(schema.element, item, [...path, index], found));
  }
  if (schema instanceof z.ZodObject) {
    if (isMapping(value)) return readOptions(schema, value, path, found);
    const names = path.length > 0 ? oneOf(Object.keys(schema.shape)) : 'options such as upstreams';
    return refuse(`expected a mapping with ${names}`);
  }
  if (schema instanceof z.ZodRecord) {
    return isMapping(value) ? readHeaders(schema, value, path, found) : refuse('expected name: value pairs');
  }
  const { data, error } = z.safeParse(schema, value);
  for (const issue of error?.issues ?? []) {
    const secret = issue.code === 'custom' && issue.params?.secret;
    found.add({ path, message: issue.message, got: secret ? undefined : value });
  }
  return data;
}

function readOptions(schema: z.ZodObject, mapping: Mapping, path: Path, found: ProblemList): Mapping {
  const known = Object.keys(schema.shape);
  const given = new Map<string, unknown>();
  const misspelt = new Set<string>();
  for (const [written, value] of Object.entries(mapping)) {
    if (found.full) break;
    const name = findName(written, known);
    if (name === undefined) {
      if (path.length === 0 && IGNORED.test(written)) continue;
      const meant = suggest(written, known);
      if (meant) misspelt.add(meant);
      found.add({
        path: [...path, written],
        atName: true,
        message: unknown(written, value, meant, known),
      });
    } else if (!given.has(name)) {
      given.set(name, value);
    } else if (!mapping[MERGED]?.has(written)) {
      found.add({
        path: [...path, written],
        atName: true,
        message: `duplicate key: "${name}" is set twice`,
      });
    }
  }
  const options: Mapping = {};
  for (const [name, field] of Object.entries(schema.shape)) {
    // A misspelt option has been reported; neither its absence nor its default should be as well.
    if (misspelt.has(name) && !given.has(name)) {
      found.markFaulty([...path, name]);
      continue;
    }
    const value = read(field, given.get(name), [...path, name], found);
    if (value !== undefined) options[name] = value;
  }
  return options;
}

function unknown(name: string, value: unknown, meant: string | undefined, known: string[]): string {
  // `{secret:abc}` and `{secret: abc,def}` turn a secret, or a part of one, into a name without a value.
  if (name.includes(':')) return 'unknown option; a colon needs a space after it';
  const quoted = meant || (value !== null && /^.{1,40}$/.test(name)) ? ` "${name}"` : '';
  return `unknown option${quoted}; ${meant ? `did you mean "${meant}"?` : `expected ${oneOf(known)}`}`;
}

/** Header names are the user's own, so they keep their spelling. */
function readHeaders(schema: z.ZodRecord, mapping: Mapping, path: Path, found: ProblemList): Mapping {
  const headers: Mapping = {};
  const seen = new Set<string>();
  for (const [name, value] of Object.entries(mapping)) {
    const refuse = (message: string): void =>
      void found.add({ path: [...path, name], atName: true, message });
    const { error } = z.safeParse(schema.keyType, name);
    if (error || name !== name.trim()) {
      const quoted = value !== null && /^[^:]{1,40}$/.test(name) ? ` "${name}"` : '';
      refuse(`header${quoted}: ${error?.issues[0]?.message ?? 'a name must not hold spaces'}`);
    } else if (value === null) {
      refuse('a header needs a value; write "" for an empty one');
    } else if (!seen.has(name.toLowerCase())) {
      seen.add(name.toLowerCase());
      headers[name] = read(schema.valueType, value, [...path, name], found);
    } else if (!mapping[MERGED]?.has(name)) {
      refuse(`duplicate key: the header "${name}" is set twice`);
    }
  }
  return headers;
}
