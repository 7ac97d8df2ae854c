export function fixed(value, digits = 0) {
  if (!Number.isFinite(value)) return 'n/a';
  return value.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits });
}

export function percent(share, digits = 2) {
  return Number.isFinite(share) ? `${fixed(share * 100, digits)}%` : 'n/a';
}

/** Prints objects as a Markdown table; the keys of the first are its columns. */
export function table(title, rows) {
  const columns = Object.keys(rows[0]);
  const line = (cells) => `| ${cells.join(' | ')} |`;
  const body = rows.map((row) => line(columns.map((column) => row[column])));
  console.log(['', `### ${title}`, '', line(columns), line(columns.map(() => '---')), ...body].join('\n'));
}

/** A result that must hold on any machine, however slow or busy. */
export function must(what, measured, met) {
  return { what, measured, met, exact: true };
}

/** A result that timing or the garbage collector can sway. */
export function target(what, measured, met) {
  return { what, measured, met, exact: false };
}
