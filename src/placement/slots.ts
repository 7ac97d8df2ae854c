import { crc16 } from './crc.js';
import type { Member } from './placement.js';
import { Sharded } from './sharded.js';

const SLOT_COUNT = 16384;
const UNOWNED = 0xffff;

/** Gives each member one range of slots, in list order, with a length in proportion to its weight. */
function splitSlots(members: readonly Member[]): Uint16Array {
  const table = new Uint16Array(SLOT_COUNT);
  const total = members.reduce((sum, member) => sum + member.weight, 0);
  let weight = 0;
  let start = 0;
  members.forEach((member, index) => {
    weight += member.weight;
    const end = Math.round((SLOT_COUNT * weight) / total);
    table.fill(index, start, end);
    start = end;
  });
  return table;
}

function statedSlots(members: readonly Member[]): Uint16Array {
  const table = new Uint16Array(SLOT_COUNT).fill(UNOWNED);
  members.forEach((member, index) => {
    for (const [from, to] of member.slots ?? []) {
      if (!Number.isInteger(from) || !Number.isInteger(to) || from < 0 || from > to || to >= SLOT_COUNT) {
        throw new RangeError(
          `${member.id}: ${from}-${to} is not a range of slots within 0-${SLOT_COUNT - 1}`,
        );
      }
      for (let slot = from; slot <= to; slot++) {
        const other = members[table[slot] as number];
        if (other) throw new RangeError(`slot ${slot} is given to both ${other.id} and ${member.id}`);
        table[slot] = index;
      }
    }
  });
  const gap = table.indexOf(UNOWNED);
  if (gap >= 0) throw new RangeError(`slot ${gap} is given to no member`);
  return table;
}

/** Redis Cluster's slots. The hash is the slot, so the keys of one slot also fail over together. */
export class Slots extends Sharded {
  readonly #table: Uint16Array;
  readonly #counts: Uint16Array;

  constructor(members: readonly Member[]) {
    super(members.length);
    this.#table = members.some((member) => member.slots) ? statedSlots(members) : splitSlots(members);
    this.#counts = new Uint16Array(members.length);
    for (const owner of this.#table) this.#counts[owner] = (this.#counts[owner] as number) + 1;
  }

  override hash(key: string, start: number, end: number): number {
    return crc16(key, start, end) % SLOT_COUNT;
  }

  owner(slot: number): number {
    return this.#table[slot] as number;
  }

  override points(index: number): number {
    return this.#counts[index] as number;
  }
}
