import { parseEditableHeader, parseToken } from './http-syntax.js';
import { findName, oneOf, suggest } from './names.js';
import { ConfigError } from './problem.js';
import { textOf } from './values.js';

/** A header's name is in lower case. */
export type KeySource =
  | { type: 'header' | 'cookie' | 'query'; name: string }
  | { type: 'path'; pattern?: string | undefined }
  | { type: 'uri' | 'host' | 'ip' | 'none' };

export type SessionSource = { type: 'header' | 'cookie'; name: string };

const TYPES = ['header', 'cookie', 'query', 'path', 'uri', 'host', 'ip', 'none'] as const;
const NEEDS_LIST = 'several key sources need a list, which gives their order';

/** `ip`, `header:x-user-id` or `{ header: x-user-id }`. */
export function parseKeySource(value: unknown): KeySource {
  const [word, argument] = split(value);
  const type = findName(word, TYPES);
  if (type === undefined) {
    const meant = suggest(word, TYPES);
    const hint = meant ? `did you mean "${meant}"?` : `expected ${oneOf(TYPES)}, as in header:x-user-id`;
    throw new ConfigError(`unknown key source; ${hint}`);
  }
  if (type === 'path') return argument === '' ? { type } : { type, pattern: parsePattern(argument) };
  if (type === 'uri' || type === 'host' || type === 'ip' || type === 'none') {
    if (argument !== '') throw new ConfigError(`${type} takes no name`);
    return { type };
  }
  if (argument === '') throw new ConfigError(`${type} needs a name, as in ${type}:user`);
  if (type === 'query') {
    if (/[\p{Cc}\p{Cs}&=#]/u.test(argument)) throw new ConfigError('a query name must not hold &, = or #');
    if (/,\s/.test(argument) || TYPES.some((other) => new RegExp(`,${other}(:|$)`, 'i').test(argument))) {
      throw new ConfigError(NEEDS_LIST);
    }
    return { type, name: argument };
  }
  return { type, name: parseToken(type === 'header' ? argument.toLowerCase() : argument) };
}

/** Where an application keeps its session id: `cookie:NAME` or `header:NAME`. */
export function parseSessionSource(value: unknown): SessionSource {
  const type = findName(split(value)[0], ['cookie', 'header'] as const);
  if (type === undefined) throw new ConfigError('expected cookie:NAME or header:NAME');
  const { name } = parseKeySource(value) as SessionSource;
  if (type === 'header' && /^(set-)?cookie$/.test(name))
    throw new ConfigError('for a cookie, write cookie:NAME');
  return { type, name: type === 'header' ? parseEditableHeader(name) : name };
}

function split(value: unknown): [string, string] {
  if (typeof value === 'string') {
    const [word = '', ...rest] = value.split(':');
    return [word.trim(), textOf(rest.join(':'))];
  }
  const [entry, ...others] = typeof value === 'object' && value !== null ? Object.entries(value) : [];
  if (others.length > 0) throw new ConfigError(NEEDS_LIST);
  const argument = entry?.[1] ?? '';
  if (!entry || typeof argument !== 'string')
    throw new ConfigError('expected a key source such as header:x-user-id');
  return [entry[0], textOf(argument)];
}

function parsePattern(pattern: string): string {
  try {
    new RegExp(pattern);
  } catch (error) {
    const cause = (error as Error).message.split(': ').at(-1);
    throw new ConfigError(`the path pattern is not a valid regular expression: ${cause?.toLowerCase()}`);
  }
  // With an empty alternative the pattern matches anything, and the match counts its groups.
  if (new RegExp(`|${pattern}`).exec('')?.length === 1) {
    throw new ConfigError('the path pattern needs a group that captures the key, as in /tenants/([^/]+)');
  }
  return pattern;
}

/** The inverse of `parseKeySource`. */
export function spellKeySource(source: KeySource): string {
  if ('name' in source) return `${source.type}:${source.name}`;
  return 'pattern' in source && source.pattern ? `${source.type}:${source.pattern}` : source.type;
}
