import { Jump } from './jump.js';
import { buildKetama } from './ketama.js';
import { KeyedPlacement } from './keyed.js';
import { Modulo } from './modulo.js';
import type { Member, Placement, PlacementOptions } from './placement.js';
import type { Ranking } from './ranking.js';
import { buildRing } from './ring.js';
import { Slots } from './slots.js';
import { finish } from './steps.js';
import { spreadZones } from './zones.js';

/** Member indexes are stored in 16 bits. */
const MAX_MEMBERS = 65535;

function checkMembers(members: readonly Member[]): void {
  if (members.length > MAX_MEMBERS) {
    throw new RangeError(`a placement holds at most ${MAX_MEMBERS} members, not ${members.length}`);
  }
  const ids = new Set<string>();
  for (const { id, weight } of members) {
    if (ids.has(id)) throw new RangeError(`two members have the id ${id}`);
    if (!Number.isFinite(weight) || weight <= 0) {
      throw new RangeError(`${id}: the weight must be a number above 0, not ${weight}`);
    }
    ids.add(id);
  }
}

function checkCount(name: string, value: number): void {
  if (!Number.isInteger(value) || value < 1) {
    throw new RangeError(`${name} must be a whole number above 0, not ${value}`);
  }
}

function* buildRanking(members: readonly Member[], options: PlacementOptions): Generator<void, Ranking> {
  switch (options.algorithm) {
    case 'ring':
      checkCount('virtualNodes', options.virtualNodes);
      checkCount('probes', options.probes);
      return yield* buildRing(members, options);
    case 'ketama':
      return yield* buildKetama(members);
    case 'slots':
      return new Slots(members);
    case 'jump':
      return new Jump(members.length);
    case 'modulo':
      return new Modulo(members.length);
    default:
      throw new RangeError(`unknown algorithm ${options.algorithm satisfies never}`);
  }
}

/** Builds a placement, yielding between slices of the work so that a server can go on serving. */
export function* buildPlacement(
  members: readonly Member[],
  options: PlacementOptions,
): Generator<void, Placement> {
  checkMembers(members);
  if (members.length === 0) return new KeyedPlacement(members, undefined, false);
  const ranking = yield* buildRanking(members, options);
  return new KeyedPlacement(
    members,
    options.spreadZones ? spreadZones(ranking, members) : ranking,
    options.tags || options.algorithm === 'slots',
  );
}

/** Builds a placement at once. */
export function createPlacement(members: readonly Member[], options: PlacementOptions): Placement {
  return finish(buildPlacement(members, options));
}
