import fc from 'fast-check';
import { expect, it } from 'vitest';
import { parseListen, parseOrigin } from '../../src/config/addresses.js';
import { parseConfig } from '../../src/config/load.js';
import { suggest } from '../../src/config/names.js';
import { parseFile } from '../../src/config/parse-file.js';
import { poolOptions } from '../../src/config/pool-schema.js';
import { ConfigError } from '../../src/config/problem.js';
import { configSchema } from '../../src/config/schema.js';
import { parseDuration, parseRange, parseShare, parseSize } from '../../src/config/units.js';
import { expand } from '../../src/config/variables.js';
import { variable } from './support.js';

fc.configureGlobal({ seed: 1608, numRuns: 200 });
const port = fc.integer({ min: 1, max: 65_535 });

it('adds up the parts of a duration', () => {
  fc.assert(
    fc.property(
      fc.nat(99),
      fc.nat(99),
      fc.nat(99),
      fc.nat(999),
      fc.constantFrom('', ' '),
      (h, m, s, ms, gap) => {
        const text = [`${h}h`, `${m}m`, `${s}s`, `${ms}ms`].join(gap);
        expect(parseDuration(text)).toBe(((h * 60 + m) * 60 + s) * 1000 + ms);
      },
    ),
  );
  expect(['0', '1.5 Seconds', '2d', '0.1ms'].map(parseDuration)).toEqual([0, 1500, 172_800_000, 1]);
});

it.each(['5', '-1s', '1m30', '1x', 's', '1,5s', '1s ago'])('refuses the duration %s', (text) => {
  expect(() => parseDuration(text)).toThrow(ConfigError);
});

it('tells decimal from binary sizes', () => {
  fc.assert(
    fc.property(fc.nat(9999), (n) => {
      const sizes = ['', 'B', 'kB', 'k', ' KiB', 'MB', 'm', 'GiB'].map((unit) => parseSize(`${n}${unit}`));
      expect(sizes).toEqual([1, 1, 1000, 1024, 1024, 1e6, 2 ** 20, 2 ** 30].map((unit) => n * unit));
    }),
  );
});

it('reads a percentage as its fraction', () => {
  fc.assert(
    fc.property(fc.nat(100), (n) => parseShare(`${n}%`) === n / 100 && parseShare(`${n / 100}`) === n / 100),
  );
});

it('takes exactly the rising ranges within the bounds', () => {
  fc.assert(
    fc.property(fc.nat(30), fc.nat(30), (first, last) => {
      const read = (): number[] => parseRange(`${first}-${last}`, 5, 25);
      if (first >= 5 && first <= last && last <= 25) expect(read()).toEqual([first, last]);
      else expect(read).toThrow(ConfigError);
    }),
  );
});

it('reads an upstream as URL does, with or without scheme and slash', () => {
  const host = fc.oneof(
    fc.ipV4(),
    fc.domain(),
    fc.ipV6().map((ip) => `[${ip}]`),
  );
  fc.assert(
    fc.property(host, port, (name, number) => {
      const { origin } = new URL(`http://${name}:${number}`);
      expect([`${name}:${number}/`, origin].map(parseOrigin)).toEqual([origin, origin]);
    }),
  );
});

it('reads a listen address', () => {
  fc.assert(
    fc.property(fc.ipV4(), fc.ipV6(), port, (v4, v6, number) => {
      expect([`${v4}:${number}`, `[${v6}]:${number}`, `:${number}`].map(parseListen)).toEqual([
        { host: v4, port: number },
        { host: v6, port: number },
        { port: number },
      ]);
    }),
  );
});

it('inserts any value of a variable as it is', () => {
  fc.assert(fc.property(fc.string(), (value) => expand(`<${variable('A')}>`, { A: value }) === `<${value}>`));
});

it('suggests the option that lost a letter', () => {
  const names = Object.keys(configSchema.shape);
  fc.assert(
    fc.property(fc.constantFrom(...names), fc.nat(), (name, n) => {
      const at = n % name.length;
      expect(suggest(name.slice(0, at) + name.slice(at + 1), names)).toBe(name);
    }),
  );
});

it('answers any edit of a file with a config or with positioned problems', () => {
  const text =
    'x-a: &a {weight: 2}\nhash:\n  key: [ip, {path: "/(a)"}]\nupstreams:\n  - a:1\n  - {<<: *a, url: b}\n';
  const insert = fc.oneof(fc.constantFrom(...'[]{}:,-?&*!|>"\'#%\t\n\0', '${', '<<: ', '---\n'), fc.string());
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.nat(text.length), fc.nat(4), insert), { maxLength: 4 }), (edits) => {
      const edited = edits.reduce(
        (all, [at, cut, put]) => all.slice(0, at) + put + all.slice(at + cut),
        text,
      );
      const { config, problems } = parseFile({ file: 'f', bytes: Buffer.from(edited), env: {} });
      expect(config === undefined).toBe(problems.length > 0);
      for (const problem of problems) expect(problem).toMatch(/^f:[1-9]\d*:[1-9]\d*: \S/);
    }),
  );
});

it('answers any value of any option with a config or a ConfigError', () => {
  const inner = [
    'key',
    'url',
    'path',
    'host',
    'set',
    'request',
    'secret',
    'slots',
    'upstreams',
    'listen',
    'id',
  ];
  const name = fc.constantFrom(...inner, ...Object.keys(poolOptions));
  const value = fc.anything({ key: name, maxDepth: 3, withNullPrototype: true, withSparseArray: true });
  fc.assert(
    fc.property(
      fc.dictionary(fc.constantFrom(...Object.keys(configSchema.shape)), value, { maxKeys: 2 }),
      (options) => {
        try {
          const config = parseConfig({ upstreams: ['a'], ...options });
          expect(JSON.parse(JSON.stringify(config))).toEqual(config);
        } catch (error) {
          expect(error).toBeInstanceOf(ConfigError);
        }
      },
    ),
  );
});
