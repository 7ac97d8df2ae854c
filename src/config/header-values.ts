// The values of header rules. A variable is a mapping, since any spelling inside text would change what some
// existing value sends.

import { parseHeaderValue } from './http-syntax.js';
import { findName, oneOf } from './names.js';
import { ConfigError } from './problem.js';
import { textOf } from './values.js';

export const HEADER_VARIABLES = ['client', 'host', 'scheme', 'requestId', 'upstream'] as const;
export type HeaderVariable = (typeof HEADER_VARIABLES)[number];
type Part = string | { from: HeaderVariable };

/** Fixed text, or parts to join for each request. */
export type HeaderValue = string | Part[];

const MAX_PARTS = 32;

export function parseRuleValue(input: unknown): HeaderValue {
  if (typeof input !== 'object') return parseHeaderValue(textOf(input));
  const parts = [input].flat().map(parsePart);
  // Whoever lists texts alone means several fields, or commas between them.
  if (parts.every((part) => typeof part === 'string')) {
    throw new ConfigError('expected a single value; a list joins text and variables such as { from: host }');
  }
  if (parts.length > MAX_PARTS) throw new ConfigError(`must have at most ${MAX_PARTS} parts`);
  return parts;
}

function parsePart(input: unknown): Part {
  // Blanks around a part are kept, as they stand inside the value.
  if (typeof input !== 'object')
    return parseHeaderValue(String(input).replace(/\S(.*\S)?/s, (text) => textOf(text)));
  const { from, ...rest } = { ...input } as { from?: unknown };
  const name =
    typeof from === 'string' && Object.keys(rest).length === 0 && findName(from, [...HEADER_VARIABLES]);
  if (name) return { from: name as HeaderVariable };
  throw new ConfigError(`expected text, or { from: NAME } with ${oneOf([...HEADER_VARIABLES])}`);
}

const NGINX_ADVICE: [names: RegExp, advice: string][] = [
  [/^(binary_|realip_)?remote_addr$|^proxy_protocol_addr$/, 'write { from: client }'],
  [/^(host|http_host|server_name)$/, 'write { from: host }'],
  [/^scheme$/, 'write { from: scheme }'],
  [/^request_id$/, 'write { from: requestId }'],
  [/^upstream_addr$/, 'write { from: upstream } in a response rule'],
  [/^proxy_add_x_forwarded_for$/, 'remove the rule, as Ringway sets X-Forwarded-For itself'],
  [/^proxy_host$/, 'write headers.host: upstream'],
  [
    /^(uri|args|https|(http|cookie|arg|request|remote|server|upstream|ssl)_\w+)$/,
    'Ringway has no such variable',
  ],
];

type Rules = Record<'request' | 'response', { set: Record<string, HeaderValue> }>;

/** A line for each of nginx's variables in a header rule. They are valid text, so they cannot be refused. */
export function headerWarnings({ pools }: { pools: readonly { headers: Rules }[] }): string[] {
  const warnings = new Set<string>();
  for (const { headers } of pools) {
    for (const side of ['request', 'response'] as const) {
      for (const [header, value] of Object.entries(headers[side].set)) {
        const text = [value]
          .flat()
          .filter((part) => typeof part === 'string')
          .join(' ');
        for (const [written, name = ''] of text.matchAll(/\$([a-z]\w{0,39})\b/g)) {
          const [, advice] = NGINX_ADVICE.find(([names]) => names.test(name)) ?? [];
          if (advice)
            warnings.add(`headers.${side}.set.${header}: ${written} is sent as that text; ${advice}`);
        }
      }
    }
  }
  return [...warnings];
}

/** Whether a value needs the backend's id, which each attempt has anew. */
export function namesUpstream(value: unknown): boolean {
  return Array.isArray(value) && value.some((part) => part?.from === 'upstream');
}
