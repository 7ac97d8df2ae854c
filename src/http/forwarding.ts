// The header fields in which a proxy speaks about a request. A client must not be able to forge them.

/** Ringway's own, which tell a stand-in whose request it has and why. */
export const OWNER_FIELD = 'Ringway-Owner';
export const REASON_FIELD = 'Ringway-Reason';

/** They say who the client is and what it asked for, and are believed only from a trusted proxy. */
export const FORWARDING_FIELDS: readonly string[] = [
  'forwarded',
  'x-real-ip',
  ...['for', 'host', 'proto', 'port', 'prefix', 'scheme', 'server', 'ssl'].map((end) => `x-forwarded-${end}`),
];

const HANDOFF_FIELDS = [OWNER_FIELD, REASON_FIELD].map((name) => name.toLowerCase());

/**
 * Taken from nobody, in lower case: Ringway's own fields, and any of these names with an underscore for a
 * hyphen, as CGI and its heirs read both alike.
 */
export const FORGED_FIELDS: ReadonlySet<string> = new Set([
  ...HANDOFF_FIELDS,
  ...[...HANDOFF_FIELDS, ...FORWARDING_FIELDS].flatMap(withUnderscores),
]);

/** Every spelling of a name with at least one underscore for a hyphen. */
function withUnderscores(name: string): string[] {
  const [first = '', ...rest] = name.split('-');
  const spellings = rest.reduce(
    (heads, part) => heads.flatMap((head) => [`${head}-${part}`, `${head}_${part}`]),
    [first],
  );
  return spellings.filter((spelling) => spelling !== name);
}
