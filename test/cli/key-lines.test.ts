import { Readable } from 'node:stream';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { readKeys } from '../../src/cli/key-lines.js';
import { toByteString } from '../../src/placement/bytes.js';
import { fileOf, outputOf, upstreams } from '../placement/commands.js';
import { runCli } from '../support/ringway.js';

const KEYS = ['alice', 'zoë', 'voilà', 'two words', '東京😀'];
const utf16 = (text: string) => Buffer.from(text, 'utf16le');

async function read(bytes: Buffer, size = bytes.length): Promise<string[]> {
  const chunks = [];
  for (let at = 0; at < bytes.length; at += size) chunks.push(bytes.subarray(at, at + size));
  const keys = [];
  for await (const batch of readKeys(Readable.from(chunks), 'keys.txt')) keys.push(...batch);
  return keys;
}

test('encoding, line ends, blanks and the size of chunks make no difference', async () => {
  const property = fc.asyncProperty(
    fc.constantFrom<(text: string) => Buffer>(Buffer.from, utf16, (text) => utf16(text).swap16()),
    fc.constantFrom('', '\ufeff'),
    fc.constantFrom('\n', '\r\n', '\r', '\r\r\n', ' \t\n', '\n  \n ', '\n\ufeff'),
    fc.integer({ min: 1, max: 99 }),
    async (encode, mark, end, size) => {
      expect(await read(encode(mark + KEYS.join(end)), size)).toEqual(KEYS.map(toByteString));
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 300 });
});

test.each([
  [Buffer.from([0xff, 0xfe, 0, 0, 97, 0, 0, 0]), 'UTF-32'],
  [Buffer.concat([Buffer.from('alice\r\nbob\r\n'), utf16('carol\r\n')]), 'line 3 holds a zero byte'],
  [utf16('\ufeffalice').subarray(0, -1), 'starts as UTF-16, but is cut short'],
])('what cannot be read is refused with its cause (%#)', (bytes, cause) =>
  expect(read(bytes, 1)).rejects.toThrow(cause),
);

test("locate and plan read PowerShell's output as they read UTF-8", async () => {
  const [before, after] = [4, 5].map((count) => fileOf({ upstreams: upstreams(count) }));
  const input = utf16(`\ufeff${KEYS.join('\r\n')}\r\n`);
  for (const args of [
    ['locate', '-c', before],
    ['plan', before, after, '--keys', '-'],
  ]) {
    expect((await runCli(args, { input })).stdout).toBe(await outputOf(args, KEYS.join('\n')));
  }
});

test.each([
  [Buffer.from('alice\nzoë\nJosé\n', 'latin1'), 'Windows code page'],
  [Buffer.from('alice\nbob\u00a0\ncarol\u00a0\n'), 'no-break'],
])('a doubtful key is named once (%#)', async (input, cause) => {
  const { code, stderr } = await runCli(['locate', '-c', fileOf({ upstreams: upstreams(4) })], { input });
  expect(code).toBe(0);
  expect(stderr).toMatch(new RegExp(`^ringway: warning: line 2 of standard input .*${cause}.*\n$`));
});
