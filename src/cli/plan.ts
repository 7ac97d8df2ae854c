import { isDeepStrictEqual, parseArgs } from 'node:util';
import { loadConfig } from '../config/load.js';
import { printable } from '../config/problem.js';
import type { PoolConfig } from '../config/schema.js';
import { type Command, UsageError } from './command.js';
import { percentFlag } from './flag-values.js';
import { PlacedPool, unknownRoute } from './placed-pool.js';
import { fileKeys, sampleKeys } from './plan-keys.js';
import { MoveCounter, type Moves } from './plan-moves.js';
import { count, percent, printJson, printText, table } from './print.js';

const help = `Usage: ringway plan [OPTIONS] OLD.yaml NEW.yaml

Shows the share of keys that a change of config moves, from whom to whom, beside the
least that could give each backend its new share. Pinned sessions do not follow keys.

Options:
      --route NAME         compare one route; the top-level upstreams are "default" (default: all)
      --keys FILE          use these keys, one a line, in place of a sample; - is standard input
      --max-moved PERCENT  exit with 1 if more than this moves in any route
      --json               print JSON

Example:
  ringway plan ringway.yaml next.yaml --keys users.txt --max-moved 25%`;

const options = {
  route: { type: 'string' },
  keys: { type: 'string' },
  'max-moved': { type: 'string' },
  json: { type: 'boolean' },
} as const;

const MOVES_SHOWN = 20;

/** Changes whose effect keys alone cannot show. They count as moving every key, so that `--max-moved` errs safe. */
const UNMEASURED = {
  removed: 'the route is removed, so all of its keys count as moved',
  rekeyed: 'hash.key or hash.tags changes, so requests get other keys and all count as moved',
  rerouted: 'its host or path changes, so requests change their route and all keys count as moved',
};

type Change = 'kept' | 'added' | keyof typeof UNMEASURED;

interface RoutePlan extends Moves {
  readonly route: string;
  readonly change: Change;
}

interface Comparison {
  readonly route: string;
  readonly change: Change;
  readonly counter?: MoveCounter;
}

const matchOf = ({ hosts, path }: PoolConfig): unknown => [new Set(hosts), path];
const usesTags = ({ hash }: PoolConfig): boolean => hash.tags || hash.algorithm === 'slots';

async function compare(
  route: string,
  sampled: boolean,
  before?: PoolConfig,
  after?: PoolConfig,
): Promise<Comparison> {
  if (!before) return { route, change: 'added' };
  if (!after) return { route, change: 'removed' };
  // A source added at the end only gives keys to requests that had none.
  const sameKeys = isDeepStrictEqual(before.hash.key, after.hash.key.slice(0, before.hash.key.length));
  if (!sameKeys) return { route, change: 'rekeyed' };
  if (!isDeepStrictEqual(matchOf(before), matchOf(after))) return { route, change: 'rerouted' };
  // No sample key has a tag. A new algorithm moves keys with a tag and without alike.
  if (sampled && before.hash.algorithm === after.hash.algorithm && usesTags(before) !== usesTags(after)) {
    return { route, change: 'rekeyed' };
  }
  const counter = new MoveCounter(await PlacedPool.of(before), await PlacedPool.of(after));
  return { route, change: 'kept', counter };
}

function conclude({ route, change, counter }: Comparison): RoutePlan {
  return {
    route,
    change,
    ...(counter?.result() ?? { moved: change === 'added' ? 0 : 1, least: 0, moves: [] }),
  };
}

function describe({ route, change, moved, least, moves }: RoutePlan): string[] {
  const say = (text: string): string => printable(`${route}: ${text}`);
  if (change === 'added')
    return [say('the route is new; the requests that it matches leave their old route')];
  if (change !== 'kept') return [say(UNMEASURED[change])];
  if (moved === 0) return [say('no keys move')];
  const rows = moves
    .slice(0, MOVES_SHOWN)
    .map(({ from, to, share }) => [from ?? '(none)', to ?? '(none)', percent(share)]);
  return [
    say(`${percent(moved)} of keys move; the least possible is ${percent(least)}`),
    ...table('llr', ['FROM', 'TO', 'KEYS'], rows),
    ...(moves.length > rows.length
      ? [`and ${count(moves.length - rows.length)} smaller moves; --json lists all`]
      : []),
  ];
}

async function run(args: string[]): Promise<number> {
  const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
  if (positionals.length !== 2)
    throw new UsageError('plan takes two config files: the old one and the new one');
  const limit = values['max-moved'] === undefined ? 1 : percentFlag('max-moved', values['max-moved']);
  const before = (await loadConfig(positionals[0] as string)).pools;
  const after = (await loadConfig(positionals[1] as string)).pools;
  const names = [...new Set([...before, ...after].map(({ name }) => name))];
  if (values.route !== undefined && !names.includes(values.route)) throw unknownRoute(values.route, names);

  const comparisons: Comparison[] = [];
  for (const route of values.route === undefined ? names : [values.route]) {
    const named = ({ name }: PoolConfig): boolean => name === route;
    comparisons.push(await compare(route, values.keys === undefined, before.find(named), after.find(named)));
  }
  let keys = 0;
  for await (const batch of values.keys === undefined ? sampleKeys() : fileKeys(values.keys)) {
    for (const { counter } of comparisons) counter?.add(batch);
    keys += batch.length;
  }

  const routes = comparisons.map(conclude);
  const basis = `Counted over ${count(keys)} ${values.keys === undefined ? 'sample' : 'given'} keys.`;
  const over = routes.filter(({ moved }) => moved > limit);
  // A reader that leaves early ends the process in the middle of the printing.
  if (over.length > 0) process.exitCode = 1;
  await (values.json ? printJson({ keys, routes }) : printText([...routes.map(describe), [basis]]));
  if (over.length === 0) return 0;
  const shares = over.map(({ route, moved }) => `${percent(moved)} in ${route}`).join(', ');
  throw new Error(`more keys move than --max-moved ${values['max-moved']} allows: ${shares}`);
}

export const command: Command = { help, run };
