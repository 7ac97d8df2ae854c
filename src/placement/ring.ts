import { toByteString } from './bytes.js';
import { Circle } from './circle.js';
import { derive, hashBytes, mix, murmur3 } from './hash.js';
import type { Filter, Member, PlacementOptions } from './placement.js';
import { patienceFor, type Ranking } from './ranking.js';
import { ringShares } from './ring-shares.js';

const EVERYONE: Filter = { accepts: () => true };

export function* buildRing(members: readonly Member[], options: PlacementOptions): Generator<void, Ranking> {
  const ids = members.map((member) => toByteString(member.id));
  // Two hashes of the id, as with one, two ids of a large pool would share long runs of points.
  const seeds = Int32Array.from(ids, (id) => hashBytes(id, 0));
  const masks = Int32Array.from(ids, (id) => hashBytes(id, 1));
  yield;
  const circle = yield* Circle.build(
    members.map(() => options.virtualNodes),
    (member, n) => mix(derive(seeds[member] as number, n) ^ (masks[member] as number)),
  );
  const weights = Float64Array.from(members, (member) => member.weight);
  return new Ring(circle, ids, weights, options.probes);
}

/**
 * The weighted multi-probe ring. A member's score for a key is the least clockwise distance from any of
 * the key's probes to any of the member's points, divided by its weight. Members rank by score, then by
 * id. A score depends on nothing but the key and that member, so no change moves keys between the others.
 */
class Ring implements Ranking {
  readonly #circle: Circle;
  readonly #ids: readonly string[];
  readonly #weights: Float64Array;
  readonly #heaviest: number;
  /** In rounds of one point for each probe. */
  readonly #patience: number;
  // Scratch space of `first`: each probe's position, and the point that it has come to.
  readonly #probes: Int32Array;
  readonly #cursors: Int32Array;

  constructor(circle: Circle, ids: readonly string[], weights: Float64Array, probes: number) {
    this.#circle = circle;
    this.#ids = ids;
    this.#weights = weights;
    this.#heaviest = weights.reduce((most, weight) => Math.max(most, weight));
    this.#patience = Math.ceil(patienceFor(ids.length) / probes);
    this.#probes = new Int32Array(probes);
    this.#cursors = new Int32Array(probes);
  }

  hash(key: string, start: number, end: number): number {
    return murmur3(key, start, end, 0);
  }

  owner(hash: number): number {
    return this.first(hash, EVERYONE);
  }

  /** The probes advance in step, and each stops where even the heaviest member could no longer win. */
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
      if (round === this.#patience) {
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
