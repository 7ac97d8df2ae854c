import { createPlacement } from '../dist/placement/create.js';
import { times } from './lib/numbers.js';
import { fixed, table, target } from './lib/report.js';
import { interleave } from './lib/rounds.js';
import { readFlags, runSuite } from './lib/suite.js';

const options = readFlags({
  scenario: { choices: ['ring', 'ketama', 'jump', 'slots', 'modulo'], help: 'algorithms, any of' },
  duration: { value: 1, help: 'seconds of lookups in one round, shared by the three pool sizes' },
  rounds: { value: 3, help: 'interleaved rounds; tables give the median' },
});

const SIZES = [10, 100, 1000];
// Flat strings, as they come off the wire.
const KEYS = times(100_000, (index) => Buffer.from(`user-${index}`).toString('latin1'));

function measure(algorithm, size) {
  const members = times(size, (index) => ({ id: `backend-${index}:3000`, weight: 1 }));
  const settings = { algorithm, virtualNodes: 1024, probes: 4, tags: false, spreadZones: false };
  const buildStart = performance.now();
  const placement = createPlacement(members, settings);
  const build = performance.now() - buildStart;

  const owned = new Uint32Array(size);
  for (const key of KEYS) owned[placement.owner(key)]++;
  const busiest = Math.max(...owned) / (KEYS.length / size);

  const start = performance.now();
  let lookups = 0;
  while (performance.now() - start < (options.duration * 1000) / SIZES.length) {
    for (const key of KEYS) owned[placement.owner(key)]++;
    lookups += KEYS.length;
  }
  return { build, busiest, lookup: ((performance.now() - start) * 1e6) / lookups };
}

async function run(algorithm) {
  const sizes = SIZES.map((size) => ({ name: size }));
  const results = await interleave(sizes, options.rounds, ({ name }) => measure(algorithm, name));
  table(
    algorithm,
    [...results].map(([size, { median, all }]) => ({
      backends: fixed(size),
      'lookup ns': fixed(median('lookup')),
      'build ms': fixed(median('build'), 1),
      'first build ms': fixed(all('build')[0], 1),
      'busiest, of 100,000 keys': `${fixed(median('busiest'), 3)}x`,
    })),
  );
  if (algorithm !== 'ring') return [];
  const lookup = results.get(100).median('lookup');
  const build = Math.max(...results.get(100).all('build'));
  const busiest = results.get(10).median('busiest');
  return [
    target('a lookup among 100 backends takes under 1 µs', `${fixed(lookup)} ns`, lookup < 1000),
    target('building that ring takes under 100 ms', `${fixed(build, 1)} ms at most`, build < 100),
    target('the busiest of 10 has at most 1.05x its share', `${fixed(busiest, 3)}x`, busiest <= 1.05),
  ];
}

await runSuite({ names: options.scenario, run, limit: 60 + options.rounds * (options.duration + 10) });
