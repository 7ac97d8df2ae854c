import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { createPlacement } from '../../src/index.js';
import { configText, runCli, tempDir } from '../support/ringway.js';

const members = [{ id: 'a' }, { id: 'b', weight: 3 }, { id: 'spare', backup: true }, { id: 'c' }];
const keys = Array.from({ length: 200 }, (_, index) => `clé-${index}-鍵`);

test.each(['ring', 'ketama'] as const)('%s agrees with the locate command', async (algorithm) => {
  const file = join(tempDir(), 'ringway.yaml');
  const upstreams = members.map((member, index) => ({ ...member, url: `http://127.0.0.1:${index + 1}` }));
  writeFileSync(file, configText({ hash: { algorithm }, upstreams }));
  const { stdout } = await runCli(['locate', '--config', file, ...keys]);
  const placement = createPlacement(members, { algorithm });
  expect(stdout).toBe(keys.map((key) => `${key}\t${placement.owner(key)}\n`).join(''));
});

test('text is placed as its UTF-8 bytes, and a preference list runs from the owner to the backup', () => {
  const placement = createPlacement(members);
  for (const key of keys) {
    const list = placement.preference(new TextEncoder().encode(key));
    expect([list[0], list[3], new Set(list).size]).toEqual([placement.owner(key), 'spare', 4]);
    expect(placement.preference(key, 2)).toEqual(list.slice(0, 2));
    expect(placement.preference(key, 99)).toEqual(list);
  }
});

test.each<[() => unknown, string]>([
  [() => createPlacement([]), 'at least one member'],
  [() => createPlacement(['']), 'needs an id'],
  [() => createPlacement(['a', 'a']), 'two members have the id a'],
  [() => createPlacement(['a', { id: 'a', backup: true }]), 'two members have the id a'],
  [() => createPlacement([{ id: 'a', weight: 0 }]), 'the weight must be'],
  [() => createPlacement([{ id: 'a', weight: 2 }], { algorithm: 'jump' }), 'cannot honour weights'],
  [() => createPlacement([{ id: 'a', slots: [[0, 16383]] }]), 'need the slots algorithm'],
  [() => createPlacement(['a'], { algorithm: 'maglev' as never }), 'unknown algorithm'],
  [() => createPlacement(['a'], { vnodes: 1 } as never), 'unknown option vnodes'],
  [() => createPlacement(['a'], { algorithm: 'ketama', virtualNodes: 9 }), 'only the ring algorithm'],
  [() => createPlacement(['a'], { algorithm: 'jump', probes: 2 }), 'only the ring algorithm'],
  [() => createPlacement(['a'], { algorithm: 'slots', tags: false }), 'always honours tags'],
  [() => createPlacement(['a'], { tags: 'false' as never }), 'tags must be true or false'],
  [() => createPlacement([{ id: 'a', weight: 1.5 }], { algorithm: 'ketama' }), 'whole weights'],
  [() => createPlacement([{ id: 'a', drain: true } as never]), 'a: unknown field drain'],
  [() => createPlacement([{ id: 'a', backup: true }]), 'must not be a backup'],
  [
    () => createPlacement(['a', { id: 'b', backup: true, slots: [[0, 1]] }], { algorithm: 'slots' }),
    'owns no slots',
  ],
  [() => createPlacement(['a']).owner(42 as never), 'a key is a string or a Uint8Array'],
  [() => createPlacement(['a']).preference('k', 1.5), 'count must be'],
])('bad input %# names its cause', (call, message) => {
  expect(call).toThrow(message);
});
