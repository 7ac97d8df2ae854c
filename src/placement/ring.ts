import { toByteString } from './bytes.js';
import { Circle, stepsBeforeScan } from './circle.js';
import { derive, hashBytes, mix, murmur3 } from './hash.js';
import type { Filter, Member, PlacementOptions, Ranking } from './placement.js';
import { ringShares } from './ring-shares.js';

const EVERYONE: Filter = { accepts: () => true };

/** Holds on to the last circle of a pool, so that the next ring need only add and remove what has changed. */
export interface RingCache {
  last?: { readonly circle: Circle; readonly ids: readonly string[]; readonly virtualNodes: number };
}

export function* buildRing(
  members: readonly Member[],
  options: PlacementOptions,
  cache: RingCache = {},
): Generator<void, Ranking> {
  const { virtualNodes } = options;
  const ids = members.map((member) => toByteString(member.id));
  // Each id is hashed twice. With a single hash, some ids in a large pool would share long runs of points.
  const seeds = Int32Array.from(ids, (id) => hashBytes(id, 0));
  const masks = Int32Array.from(ids, (id) => hashBytes(id, 1));
  yield;
  const last = cache.last?.virtualNodes === virtualNodes ? cache.last : undefined;
  const known = new Set(last?.ids);
  const added = yield* Circle.build(
    ids.map((id) => (known.has(id) ? 0 : virtualNodes)),
    (member, n) => mix(derive(seeds[member] as number, n) ^ (masks[member] as number)),
  );
  const indexes = new Map(ids.map((id, index) => [id, index]));
  const moved = Int32Array.from(last?.ids ?? [], (id) => indexes.get(id) ?? -1);
  const circle = last ? yield* last.circle.changed(moved, added, ids.length * virtualNodes) : added;
  cache.last = { circle, ids, virtualNodes };
  const weights = Float64Array.from(members, (member) => member.weight);
  return new Ring(circle, ids, weights, options.probes);
}

/**
 * The weighted multi-probe ring. A key is hashed to several positions on the circle, called its probes.
 * A member's score is the least clockwise distance from any probe to any of the member's points, divided by
 * its weight. The lowest score wins, and ids break ties. A score depends only on the key and that member,
 * so adding, removing or reweighting one member never moves a key between two others.
 */
class Ring implements Ranking {
  readonly #circle: Circle;
  readonly #ids: readonly string[];
  readonly #weights: Float64Array;
  readonly #heaviest: number;
  /** `stepsBeforeScan` counted in rounds. In a round, each probe passes one point. */
  readonly #roundsBeforeScan: number;
  // `first` reuses these so that a look-up allocates nothing. They hold each probe's position, and the point
  // that it has reached.
  readonly #probes: Int32Array;
  readonly #cursors: Int32Array;

  constructor(circle: Circle, ids: readonly string[], weights: Float64Array, probes: number) {
    this.#circle = circle;
    this.#ids = ids;
    this.#weights = weights;
    this.#heaviest = weights.reduce((most, weight) => Math.max(most, weight));
    this.#roundsBeforeScan = Math.ceil(stepsBeforeScan(ids.length) / probes);
    this.#probes = new Int32Array(probes);
    this.#cursors = new Int32Array(probes);
  }

  hash(key: string, start: number, end: number): number {
    return murmur3(key, start, end, 0);
  }

  owner(hash: number): number {
    return this.first(hash, EVERYONE);
  }

  /**
   * Each probe walks clockwise, one point in each round. It stops when it has gone so far that even the
   * heaviest member could not beat the best score from there.
   */
  first(hash: number, filter: Filter): number {
    const { positions, owners } = this.#circle;
    const weights = this.#weights;
    const probes = this.#probes;
    const cursors = this.#cursors;
    let live = probes.length;
    for (let p = 0; p < live; p++) {
      const probe = derive(hash, p);
      probes[p] = probe;
      cursors[p] = this.#circle.find(probe);
    }

    let heaviest = this.#heaviest;
    let best = Number.POSITIVE_INFINITY;
    let winner = -1;
    for (let round = 0; live > 0 && round < positions.length; round++) {
      if (round === this.#roundsBeforeScan) {
        const member = this.#heaviestAccepted(filter);
        if (member < 0) return -1;
        heaviest = weights[member] as number;
      }
      for (let p = live - 1; p >= 0; p--) {
        const at = cursors[p] as number;
        const distance = ((positions[at] as number) - (probes[p] as number)) >>> 0;
        if (distance / heaviest > best) {
          live--;
          probes[p] = probes[live] as number;
          cursors[p] = cursors[live] as number;
          continue;
        }
        const member = owners[at] as number;
        const score = distance / (weights[member] as number);
        if ((score < best || (score === best && this.#winsTie(member, winner))) && filter.accepts(member)) {
          best = score;
          winner = member;
        }
        cursors[p] = at + 1 === positions.length ? 0 : at + 1;
      }
    }
    return winner;
  }

  preference(hash: number, count: number): number[] {
    if (count === 1) return [this.owner(hash)];
    const { positions, owners } = this.#circle;
    const distances = this.#ids.map(() => Number.POSITIVE_INFINITY);
    const lastProbe = this.#ids.map(() => -1);
    for (let p = 0; p < this.#probes.length; p++) {
      const probe = derive(hash, p);
      let unseen = distances.length;
      for (let at = this.#circle.find(probe); unseen > 0; at = at + 1 === owners.length ? 0 : at + 1) {
        const member = owners[at] as number;
        if (lastProbe[member] === p) continue;
        lastProbe[member] = p;
        unseen--;
        distances[member] = Math.min(distances[member] as number, ((positions[at] as number) - probe) >>> 0);
      }
    }
    const scores = distances.map((distance, member) => distance / (this.#weights[member] as number));
    return scores
      .map((_, member) => member)
      .sort((a, b) => (scores[a] as number) - (scores[b] as number) || (this.#winsTie(a, b) ? -1 : 1))
      .slice(0, count);
  }

  points(): number {
    return this.#circle.positions.length / this.#ids.length;
  }

  shares(): Generator<void, number[]> {
    return ringShares(this.#circle, this.#weights, this.#probes.length);
  }

  #winsTie(member: number, other: number): boolean {
    return other < 0 || (this.#ids[member] as string) < (this.#ids[other] as string);
  }

  #heaviestAccepted(filter: Filter): number {
    const weights = this.#weights;
    let found = -1;
    let most = 0;
    for (let member = 0; member < weights.length; member++) {
      if ((weights[member] as number) > most && filter.accepts(member)) {
        found = member;
        most = weights[member] as number;
      }
    }
    return found;
  }
}
