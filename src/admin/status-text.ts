import type { PoolView, StatusView, UpstreamView } from './views.js';

/** Control characters, and those that reorder or break a line. */
const UNSAFE = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

type Column = [title: string, align: 'left' | 'right', cell: (upstream: UpstreamView) => string | number];

const COLUMNS: Column[] = [
  ['UPSTREAM', 'left', (u) => u.id],
  ['STATE', 'left', (u) => (u.draining && u.state === 'up' ? 'draining' : u.state)],
  ['WEIGHT', 'right', (u) => u.weight],
  ['SHARE', 'right', (u) => `${(u.share * 100).toFixed(1)}%`],
  ['LOAD', 'right', (u) => (u.limit === null ? u.inFlight : `${u.inFlight}/${u.limit}`)],
  ['TUNNELS', 'right', (u) => u.tunnels],
  ['REQUESTS', 'right', (u) => u.requests],
  ['SPILLS', 'right', (u) => u.spills],
  ['FAILOVERS', 'right', (u) => u.failovers],
  ['NOTE', 'left', note],
];

/** Spells out what a terminal would act on. The escapes are JSON's, so a line of JSON keeps its meaning. */
export function printable(text: string): string {
  return text.replace(UNSAFE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** The status as lines for a terminal. */
export function statusLines({
  version,
  ready,
  workers,
  connections,
  lastReload,
  pools,
}: StatusView): string[] {
  const { ok, at, errors, needsRestart } = lastReload;
  return [
    `Ringway ${version}: ${ready ? 'ready' : 'not ready'}, workers ${workers.running}/${workers.wanted}, connections ${connections}`,
    ok ? `Config loaded at ${at}` : `Config rejected at ${at}; the previous one is serving`,
    ...errors.map((error) => `  ${error}`),
    ...(needsRestart.length > 0 ? [`A restart is needed for: ${needsRestart.join(', ')}`] : []),
    ...pools.flatMap(poolLines),
  ].map(printable);
}

function poolLines({ name, algorithm, key, dns, upstreams }: PoolView): string[] {
  const up = upstreams.filter(({ state }) => state === 'up').length;
  return [
    '',
    `Pool ${name}: ${up}/${upstreams.length} up, ${algorithm} by ${key.join(', ')}`,
    ...dns.filter(({ ok }) => !ok).map((entry) => `DNS look-up of ${entry.name} failed: ${entry.error}`),
    ...table(upstreams),
  ];
}

function table(upstreams: UpstreamView[]): string[] {
  const columns = COLUMNS.map(([title, align, cell]) => {
    const cells = [title, ...upstreams.map((upstream) => printable(String(cell(upstream))))];
    const width = Math.max(...cells.map((text) => text.length));
    return cells.map((text) => (align === 'left' ? text.padEnd(width) : text.padStart(width)));
  });
  return Array.from({ length: upstreams.length + 1 }, (_, row) =>
    columns
      .map((cells) => cells[row])
      .join('  ')
      .trimEnd(),
  );
}

function note({ state, why, backup, drainedBy, draining, idleSeconds }: UpstreamView): string {
  return [
    state !== 'up' && why,
    backup && 'backup',
    draining && `drained by ${drainedBy}`,
    draining && idleSeconds >= 1 && `quiet for ${Math.floor(idleSeconds)}s`,
  ]
    .filter(Boolean)
    .join(', ');
}
