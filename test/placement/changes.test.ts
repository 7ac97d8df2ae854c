import fc from 'fast-check';
import { expect, test } from 'vitest';
import { buildPlacement, createPlacement } from '../../src/placement/create.js';
import { finish } from '../../src/placement/placement.js';

test('a ring that is changed step by step places every key as one that is built afresh', () => {
  const members = fc.uniqueArray(
    fc.record({ id: fc.nat(30).map((n) => `b${n}`), weight: fc.integer({ min: 1, max: 4 }) }),
    { minLength: 1, maxLength: 20, selector: ({ id }) => id },
  );
  const step = fc.record({ members, virtualNodes: fc.constantFrom(1, 64, 64, 64, 1024, 1024) });
  const property = fc.property(fc.array(step, { minLength: 2, maxLength: 6 }), (steps) => {
    const cache = {};
    for (const { members, virtualNodes } of steps) {
      const options = {
        algorithm: 'ring',
        virtualNodes,
        probes: 4,
        tags: false,
        spreadZones: false,
      } as const;
      const [changed, fresh] = [
        finish(buildPlacement(members, options, cache)),
        createPlacement(members, options),
      ];
      const answers = (ring) =>
        Array.from(
          { length: 200 },
          (_, key) => `${ring.owner(`k${key}`)} ${ring.preference(`k${key}`, 3)}`,
        ).join();
      expect(answers(changed)).toBe(answers(fresh));
    }
  });
  fc.assert(property, { seed: 1, numRuns: 60 });
});
