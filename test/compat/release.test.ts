import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { Rig } from './rig.js';

const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));
const PROBES = ['examples', 'pins', 'placements', 'commands', 'serve', 'admin', 'library'];

describe.each(PROBES)('release c7e558e: %s', (name) => {
  const { given, expected } = JSON.parse(
    readFileSync(new URL(`c7e558e/${name}.json`, import.meta.url), 'utf8'),
  );
  let rig: Rig;
  let seen: Record<string, object>;

  // A probe starts dozens of commands, which takes a while on a busy machine.
  beforeAll(async () => {
    const { observe } = await import(`./probes/${name}.js`);
    rig = new Rig(CHECKOUT);
    seen = await observe(rig, given);
  }, 180_000);
  afterAll(() => rig?.close());

  // An object may gain fields at any depth. Lists and plain values must be equal.
  test.each(Object.keys(expected))('%s', (key) => {
    expect(seen[key]).toMatchObject(expected[key]);
  });
});
