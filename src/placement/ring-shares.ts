import { CIRCUMFERENCE, type Circle, SLICE } from './circle.js';

const BINS = 8192;

/**
 * Called for a stretch of the circle on which a single probe would choose `member`. Along the stretch, the
 * probe's score runs from `low` to `high`.
 */
type Visit = (member: number, low: number, high: number) => void;

/**
 * Computes each member's share of a multi-probe ring from the gaps between its points. Sampling would take
 * tens of millions of keys to show a 1% difference in a large pool.
 *
 * Let S(s) be the chance that one probe scores over s. A probe that scores s beats the other k - 1 with
 * chance S(s)^(k-1), so a member's share is the integral of k S(s)^(k-1) over the stretches that it wins.
 * One pass round the circle builds a table of S, and a second adds up each member's integral.
 */
export function* ringShares(
  circle: Circle,
  weights: Float64Array,
  probes: number,
): Generator<void, number[]> {
  const totalWeight = weights.reduce((sum, weight) => sum + weight);
  const meanScore = (CIRCUMFERENCE * weights.length) / (circle.positions.length * totalWeight);
  // S falls as exp(-s / meanScore), so scores past the table's end are too rare to count.
  const binsPerScore = (BINS * probes) / (32 * meanScore);
  const binOf = (score: number): number => Math.min(score * binsPerScore, BINS);

  // Scores are grouped into bins. This holds how much the density of scores changes at the edge of each.
  const changes = new Float64Array(BINS + 2);
  const change = (bin: number, amount: number): void => {
    const edge = Math.floor(bin);
    changes[edge] = (changes[edge] as number) + amount * (1 - (bin - edge));
    changes[edge + 1] = (changes[edge + 1] as number) + amount * (bin - edge);
  };
  yield* sweep(circle, weights, (member, low, high) => {
    change(binOf(low), weights[member] as number);
    change(binOf(high), -(weights[member] as number));
  });

  const integral = new Float64Array(BINS + 2);
  let density = 0;
  let survival = 1;
  for (let bin = 0; bin <= BINS; bin++) {
    density += changes[bin] as number;
    const fall = density / (binsPerScore * CIRCUMFERENCE);
    integral[bin + 1] = (integral[bin] as number) + Math.max(survival - fall / 2, 0) ** (probes - 1);
    survival -= fall;
  }
  const integralTo = (bin: number): number => {
    const edge = Math.floor(bin);
    return (integral[edge] as number) * (1 - (bin - edge)) + (integral[edge + 1] as number) * (bin - edge);
  };

  const shares = new Float64Array(weights.length);
  yield* sweep(circle, weights, (member, low, high) => {
    const won = (weights[member] as number) * (integralTo(binOf(high)) - integralTo(binOf(low)));
    shares[member] = (shares[member] as number) + won;
  });
  const total = shares.reduce((sum, share) => sum + share);
  return Array.from(shares, (share) => share / total);
}

/**
 * Goes once round the circle, anticlockwise, and visits every stretch. A gap between two points can hold
 * several stretches, because from far enough back a heavy point beats a lighter one that is nearer.
 */
function* sweep(circle: Circle, weights: Float64Array, visit: Visit): Generator<void, void> {
  const { positions, owners } = circle;
  const size = positions.length;
  const heaviest = weights.reduce((most, weight) => Math.max(most, weight));
  // No point beyond one of the heaviest weight can beat it, so a sweep that starts there can ignore them.
  const origin = owners.findIndex((member) => weights[member] === heaviest);

  // A stack of the points ahead that can still win: the nearest and lightest is on top.
  const places = new Float64Array(weights.length);
  const members = new Uint16Array(weights.length);
  let top = -1;
  const weightAt = (level: number): number => weights[members[level] as number] as number;
  /** Going anticlockwise, where the point at `level` starts to beat a nearer and lighter one. */
  const overtakes = (level: number, place: number, weight: number): number =>
    place - (((places[level] as number) - place) * weight) / (weightAt(level) - weight);
  /** Where the point on top of the stack stops winning and the one below it takes over. */
  const handover = (): number =>
    top > 0 ? overtakes(top - 1, places[top] as number, weightAt(top)) : Number.NEGATIVE_INFINITY;
  const placeOf = (at: number): number =>
    at < 0 ? (positions[at + size] as number) - CIRCUMFERENCE : (positions[at] as number);

  const slice = (from: number, to: number): void => {
    for (let at = from; at > to; at--) {
      const place = placeOf(at);
      const member = owners[at < 0 ? at + size : at] as number;
      const weight = weights[member] as number;
      while (top >= 0 && (weightAt(top) <= weight || handover() >= overtakes(top, place, weight))) top--;
      top++;
      places[top] = place;
      members[top] = member;

      const gapEnd = placeOf(at - 1);
      for (let near = place; ; top--) {
        const far = Math.min(Math.max(handover(), gapEnd), near);
        const point = places[top] as number;
        visit(members[top] as number, (point - near) / weightAt(top), (point - far) / weightAt(top));
        if (far === gapEnd) break;
        near = far;
      }
    }
  };
  for (let from = origin; from > origin - size; from -= SLICE) {
    slice(from, Math.max(from - SLICE, origin - size));
    yield;
  }
}
