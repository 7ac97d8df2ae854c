/** Tells the few header names that need care from the many that are just passed on. */
export class FieldTable<Kind extends string> {
  readonly #kinds: Map<string, Kind>;
  /** By length, a bit for each first letter that a listed name has. It rules out most names at no cost. */
  readonly #initials: Uint32Array;

  /** A later entry replaces an earlier one of the same name. */
  constructor(entries: readonly (readonly [name: string, kind: Kind])[]) {
    this.#kinds = new Map(entries.map(([name, kind]) => [name.toLowerCase(), kind]));
    this.#initials = new Uint32Array(Math.max(...entries.map(([name]) => name.length)) + 1);
    for (const [name] of entries) (this.#initials[name.length] as number) |= initial(name);
  }

  kindOf(name: string): Kind | undefined {
    if (
      name.length >= this.#initials.length ||
      ((this.#initials[name.length] as number) & initial(name)) === 0
    ) {
      return undefined;
    }
    return this.#kinds.get(name.toLowerCase());
  }
}

// A shift uses the low five bits, which are the same for both cases of a letter.
const initial = (name: string): number => 1 << name.charCodeAt(0);

/** They describe one connection, and end with it (RFC 9110, 7.6.1). */
export const HOP_BY_HOP: readonly string[] = [
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'transfer-encoding',
  'upgrade',
];

/** Adds the names in a `Connection` value to those that are dropped with it. */
export function nominate(names: Set<string> | undefined, connection: string): Set<string> | undefined {
  if (connection === 'keep-alive' || connection === 'close') return names;
  const all = names ?? new Set<string>();
  for (const name of connection.split(',')) all.add(name.trim().toLowerCase());
  return all;
}

export function without(fields: readonly string[], names: ReadonlySet<string>): string[] {
  return fields.filter((_, i) => !names.has((fields[i - (i % 2)] as string).toLowerCase()));
}
