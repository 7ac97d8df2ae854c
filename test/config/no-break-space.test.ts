import { expect, test } from 'vitest';
import { parseFile } from '../../src/config/parse-file.js';

const CONFIG = `hash:
  key: [header:x-user, ip]
timeouts: { connect: 2 s }
upstreams:
  - http://127.0.0.1:3001
  - url: http://127.0.0.1:3002 # the second
    weight: 2
  - { url: "http://127.0.0.1:3003", id: c }
`;
const parse = (text: string) => parseFile({ file: 'f', bytes: Buffer.from(text), env: {} });

test('a no-break space for any space, or at the end of any line, is harmless or named', () => {
  const { config } = parse(CONFIG);
  expect(config).toBeDefined();
  for (const { 0: blank, index } of CONFIG.matchAll(/ |(?=\n)/g)) {
    const before = CONFIG.slice(0, index).split('\n');
    const result = parse(`${CONFIG.slice(0, index)}\u00a0${CONFIG.slice(index + blank.length)}`);
    const place = `f:${before.length}:${(before.at(-1) as string).length + 1}`;
    if (result.config) expect(result.config).toEqual(config);
    else
      expect(result.problems).toContain(`${place}: a no-break space stands where YAML needs a plain space`);
  }
});

test('one in a comment or a value is not blamed for another mistake', () => {
  const { problems } = parse(
    `${CONFIG}  - { url: "127.0.0.1:1", id: "a:\u00a0b", weight: x } # note:\u00a0this\n`,
  );
  expect(problems).toEqual([expect.stringContaining('weight')]);
});
