import fc from 'fast-check';
import { expect, it } from 'vitest';
import { toByteString } from '../../src/placement/bytes.js';
import { place, RUNS } from '../placement/fixtures.js';
import { freePort, runProgram, startProgram } from '../support/programs.js';
import { tempDir } from '../support/ringway.js';

it('gives 10,000 keys the slots that CLUSTER KEYSLOT does', async () => {
  const [port, busPort] = [String(await freePort()), String(await freePort())];
  const settings = {
    bind: '127.0.0.1',
    port,
    'cluster-enabled': 'yes',
    'cluster-port': busPort,
    dir: tempDir(),
  };
  const args = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, value]);
  await startProgram('redis-server', args).waitFor(/Ready to accept connections/);

  const byte = fc.oneof(fc.constantFrom(0x7b, 0x7d), fc.nat(255), fc.nat(255));
  const random = fc.sample(fc.array(byte, { maxLength: 12 }), { ...RUNS, numRuns: 9997 });
  const keys = [
    'somekey',
    'foo{hash_tag}',
    toByteString('{日本}語'),
    ...random.map((bytes) => String.fromCharCode(...bytes)),
  ];
  const quote = (key: string): string => Buffer.from(key, 'latin1').toString('hex').replace(/../g, '\\x$&');
  const input = keys.map((key) => `CLUSTER KEYSLOT "${quote(key)}"\n`).join('');
  const output = await runProgram('redis-cli', ['-h', '127.0.0.1', '-p', port], { input });
  const expected = output.trim().split('\n').map(Number);
  expect(expected.slice(0, 2)).toEqual([11058, 2515]);

  // With one member for each slot, a key's owner is its slot.
  const members = Array.from({ length: 16384 }, (_, slot) => ({ id: String(slot), weight: 1 }));
  const placement = place(members, { algorithm: 'slots' });
  expect(keys.map((key) => placement.owner(key))).toEqual(expected);
});
