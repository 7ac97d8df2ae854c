import { parseArgs } from 'node:util';
import { loadConfig } from '../config/load.js';
import { printable } from '../config/problem.js';
import { finish } from '../placement/placement.js';
import { type Command, configPath } from './command.js';
import { choosePool, PlacedPool } from './placed-pool.js';
import { percent, printJson, printText, table, times } from './print.js';

const help = `Usage: ringway ring [OPTIONS]

Prints each backend's weight, zone, points and share of all possible keys, beside the
fair share that its weight asks for. A draining backend keeps its share, which the
others serve for it.

Options:
  -c, --config FILE  the config file (default: $RINGWAY_CONFIG, or ringway.yaml)
      --route NAME   show one route; the top-level upstreams are "default" (default: all)
      --json         print JSON

Example:
  ringway ring --config ringway.yaml --route images`;

const options = {
  config: { type: 'string', short: 'c' },
  route: { type: 'string' },
  json: { type: 'boolean' },
} as const;

const BAR_WIDTH = 24;

interface UpstreamShare {
  readonly id: string;
  readonly weight: number;
  readonly zone: string | null;
  readonly backup: boolean;
  readonly drain: boolean;
  readonly points: number;
  readonly share: number;
  readonly fairShare: number;
}

interface RouteShares {
  readonly route: string;
  readonly algorithm: string;
  readonly upstreams: readonly UpstreamShare[];
}

function measure({ config, members, placement }: PlacedPool): RouteShares {
  const shares = finish(placement.shares());
  const claims = members.map((member) => (member.backup ? 0 : member.weight));
  const total = claims.reduce((sum, claim) => sum + claim, 0);
  const upstreams = members.map(({ id, weight, zone, backup, drain }, index) => ({
    id,
    weight,
    zone: zone ?? null,
    backup,
    drain,
    points: placement.points(index),
    share: shares[index] as number,
    fairShare: (claims[index] as number) / total,
  }));
  return { route: config.name, algorithm: config.hash.algorithm, upstreams };
}

function describe({ route, algorithm, upstreams }: RouteShares): string[] {
  const largest = Math.max(...upstreams.map(({ share }) => share));
  const rows = upstreams.map(({ id, weight, zone, backup, drain, points, share, fairShare }) => [
    id,
    String(Number(weight.toPrecision(6))),
    zone ?? '',
    [backup && 'backup', drain && 'draining'].filter(Boolean).join(', '),
    String(points),
    percent(share),
    percent(fairShare),
    fairShare > 0 ? times(share / fairShare) : '',
    '█'.repeat(Math.round((BAR_WIDTH * share) / largest)),
  ]);
  const head = ['ID', 'WEIGHT', 'ZONE', 'ROLE', 'POINTS', 'SHARE', 'FAIR', 'RATIO', ''];
  return [printable(`${route} (${algorithm})`), ...table('lrllrrrrl', head, rows)];
}

async function run(args: string[]): Promise<number> {
  const { values } = parseArgs({ args, options });
  const config = await loadConfig(configPath(values.config));
  const routes: RouteShares[] = [];
  for (const pool of values.route === undefined ? config.pools : [choosePool(config, values.route)]) {
    routes.push(measure(await PlacedPool.of(pool)));
  }
  await (values.json ? printJson({ routes }) : printText(routes.map(describe)));
  return 0;
}

export const command: Command = { help, run };
