import { median } from './numbers.js';

/**
 * Measures every subject once a round, starting each round with another, so that a slow spell of the
 * machine falls on all alike. Gives, by subject name, `all(field)` and `median(field)` over the rounds.
 */
export async function interleave(subjects, rounds, measure) {
  const samples = new Map(subjects.map(({ name }) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (let turn = 0; turn < subjects.length; turn++) {
      const subject = subjects[(round + turn) % subjects.length];
      samples.get(subject.name).push(await measure(subject));
    }
  }
  return new Map([...samples].map(([name, list]) => [name, summarize(list)]));
}

export function summarize(samples) {
  const all = (field) => samples.map((sample) => sample[field]);
  return { all, median: (field) => median(all(field)) };
}
