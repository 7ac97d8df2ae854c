/** `virtual_nodes`, `Virtual-Nodes` and `virtualNodes` all fold to the same. */
export function fold(name: string): string {
  return name
    .normalize('NFKC')
    .replace(/[-_\s\p{Cf}]/gu, '')
    .toLowerCase();
}

export function findName<T extends string>(name: string, known: readonly T[]): T | undefined {
  if (known.includes(name as T)) return name as T;
  const folded = fold(name);
  return known.find((candidate) => fold(candidate) === folded);
}

/** The known name that `name` most likely misspells. */
export function suggest(name: string, known: readonly string[]): string | undefined {
  const folded = fold(name).slice(0, 40);
  let best: string | undefined;
  let least = Math.max(1, Math.floor(folded.length / 3)) + 1;
  for (const candidate of known) {
    const distance = editDistance(folded, fold(candidate));
    if (distance < least) [best, least] = [candidate, distance];
  }
  return (
    best ?? (folded.length > 3 ? known.find((candidate) => fold(candidate).includes(folded)) : undefined)
  );
}

/** As in `a, b or c`. */
export function oneOf(names: readonly string[]): string {
  return names.length > 1 ? `${names.slice(0, -1).join(', ')} or ${names.at(-1)}` : names.join('');
}

/** Insertions, deletions, replacements and swaps of neighbours. */
function editDistance(a: string, b: string): number {
  let older: number[] = [];
  let above = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      const swapped = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      row[j] = Math.min(
        (above[j] as number) + 1,
        (row[j - 1] as number) + 1,
        (above[j - 1] as number) + (a[i - 1] === b[j - 1] ? 0 : 1),
        swapped ? (older[j - 2] as number) + 1 : Infinity,
      );
    }
    [older, above] = [above, row];
  }
  return above[b.length] as number;
}
