import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Sender } from 'ws';
import { FrameBoundaries } from '../../src/http/websocket-frames.js';

test('the boundaries of frames are found, however the bytes are cut', () => {
  const frame = fc
    .record({
      size: fc.oneof(fc.nat(130), fc.constantFrom(65_535, 65_536)),
      mask: fc.boolean(),
      fin: fc.boolean(),
    })
    .map(({ size, ...options }) =>
      Buffer.concat(Sender.frame(Buffer.alloc(size, 0x88), { opcode: 2, ...options })),
    );
  const property = fc.property(
    fc.array(frame, { minLength: 1, maxLength: 5 }),
    fc.array(fc.integer({ min: 1, max: 40 })),
    (frames, cuts) => {
      const bytes = Buffer.concat(frames);
      const ends = frames.map((_, index) => Buffer.concat(frames.slice(0, index + 1)).length);
      const boundaries = new FrameBoundaries();
      let at = 0;
      for (const cut of cuts) {
        at += boundaries.feed(bytes.subarray(at, at + cut));
        expect(boundaries.betweenFrames).toBe(ends.includes(at));
      }
      expect(at + boundaries.feed(bytes.subarray(at), true)).toBe([0, ...ends].find((end) => end >= at));
      expect(boundaries.sawClose).toBe(false);
    },
  );
  fc.assert(property, { seed: 1, numRuns: 200 });
});
