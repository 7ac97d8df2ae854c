/** The candidate that `word` most likely misspells or abbreviates, if any is close. */
export function closest(word: string, candidates: readonly string[]): string | undefined {
  const typed = word.toLowerCase().slice(0, 32);
  const scored = candidates.map((name) => ({
    name,
    score: typed.length > 1 && name.startsWith(typed) ? 0 : distance(typed, name),
  }));
  return scored.filter(({ score }) => score <= 2).sort((a, b) => a.score - b.score)[0]?.name;
}

/** Levenshtein distance. */
function distance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const replace = (row[j] as number) + (a[i] === b[j] ? 0 : 1);
      next.push(Math.min(replace, (row[j + 1] as number) + 1, (next[j] as number) + 1));
    }
    row = next;
  }
  return row[b.length] as number;
}
