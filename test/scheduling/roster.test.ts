import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Roster } from '../../src/scheduling/roster.js';

test('a roster holds what a set would, also when an item is removed twice', () => {
  const steps = fc.array(fc.nat(), { maxLength: 60, size: 'max' });
  const property = fc.property(fc.array(fc.boolean(), { minLength: 60 }), steps, (adds, picks) => {
    const roster = new Roster();
    const model = new Set();
    const added = [];
    for (const [id, pick] of picks.entries()) {
      if (adds[id] || added.length === 0) {
        const item = { id };
        added.push([item, roster.add(item)]);
        model.add(item);
      } else {
        const [item, seat] = added[pick % added.length];
        roster.remove(item, seat);
        model.delete(item);
      }
      expect([roster.size, new Set(roster)]).toEqual([model.size, model]);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 30 });
});
