import type { Filter, Member, Ranking } from './placement.js';

/**
 * Reorders a ranking so that a key's first choices lie in different zones. The best member of each zone,
 * called its leader, comes before all that are not leaders. Both groups keep their order.
 */
export function spreadZones(ranking: Ranking, members: readonly Member[]): Ranking {
  // A member without a zone is a zone of its own.
  const numbers = new Map<string | number, number>();
  const zones = Uint16Array.from(members, (member, index) => {
    const name = member.zone ?? index;
    if (!numbers.has(name)) numbers.set(name, numbers.size);
    return numbers.get(name) as number;
  });
  const changesOrder = numbers.size > 1 && numbers.size < members.length;
  return changesOrder ? new ZoneSpread(ranking, zones, numbers.size) : ranking;
}

/** Accepts the members of one zone. */
class InZone implements Filter {
  readonly #zones: Uint16Array;
  zone = 0;

  constructor(zones: Uint16Array) {
    this.#zones = zones;
  }

  accepts(index: number): boolean {
    return this.#zones[index] === this.zone;
  }
}

/** Accepts what another filter accepts, except in the zones that the search has closed. */
class InOpenZones implements Filter {
  readonly #zones: Uint16Array;
  readonly closed: Uint8Array;
  filter: Filter | undefined;

  constructor(zones: Uint16Array, zoneCount: number) {
    this.#zones = zones;
    this.closed = new Uint8Array(zoneCount);
  }

  accepts(index: number): boolean {
    return this.closed[this.#zones[index] as number] === 0 && (this.filter as Filter).accepts(index);
  }
}

class ZoneSpread implements Ranking {
  readonly #ranking: Ranking;
  readonly #zones: Uint16Array;
  readonly #inZone: InZone;
  readonly #open: InOpenZones;

  constructor(ranking: Ranking, zones: Uint16Array, zoneCount: number) {
    this.#ranking = ranking;
    this.#zones = zones;
    this.#inZone = new InZone(zones);
    this.#open = new InOpenZones(zones, zoneCount);
  }

  hash(key: string, start: number, end: number): number {
    return this.#ranking.hash(key, start, end);
  }

  owner(hash: number): number {
    return this.#ranking.owner(hash);
  }

  /**
   * The best accepted member is the answer if it leads its zone. If not, that zone's leader was refused,
   * so the search goes on without the zone. When no leader is accepted, the best of the rest is the answer.
   */
  first(hash: number, filter: Filter): number {
    const best = this.#ranking.first(hash, filter);
    if (best < 0 || this.#leads(hash, best)) return best;
    const open = this.#open;
    open.filter = filter;
    open.closed.fill(0);
    let candidate = best;
    for (let left = open.closed.length - 1; left > 0; left--) {
      open.closed[this.#zones[candidate] as number] = 1;
      candidate = this.#ranking.first(hash, open);
      if (candidate < 0) break;
      if (this.#leads(hash, candidate)) return candidate;
    }
    return best;
  }

  preference(hash: number, count: number): number[] {
    if (count === 1) return [this.owner(hash)];
    const leaders = new Map<number, number>();
    const rest: number[] = [];
    for (const member of this.#ranking.preference(hash, this.#zones.length)) {
      const zone = this.#zones[member] as number;
      if (leaders.has(zone)) rest.push(member);
      else leaders.set(zone, member);
    }
    return [...leaders.values(), ...rest].slice(0, count);
  }

  points(index: number): number {
    return this.#ranking.points(index);
  }

  shares(): Generator<void, number[]> {
    return this.#ranking.shares();
  }

  #leads(hash: number, member: number): boolean {
    this.#inZone.zone = this.#zones[member] as number;
    return this.#ranking.first(hash, this.#inZone) === member;
  }
}
