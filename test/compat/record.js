// Makes the fixtures of a release by running it: node test/compat/record.js BUILT_CHECKOUT FOLDER
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { Rig } from './rig.js';

const [checkout, folder] = process.argv.slice(2);
if (!checkout || !folder) {
  console.error('Usage: node test/compat/record.js BUILT_CHECKOUT FOLDER');
  process.exit(2);
}

/** One case a line keeps the files small and easy to search. */
const block = (cases) =>
  `{\n${Object.entries(cases)
    .map(([name, value]) => `  ${JSON.stringify(name)}: ${JSON.stringify(value)}`)
    .join(',\n')}\n}`;

// This fails if the folder exists, as fixtures are never made twice.
mkdirSync(folder);
for (const file of readdirSync(new URL('probes', import.meta.url))) {
  const probe = await import(`./probes/${file}`);
  const rig = new Rig(checkout);
  try {
    const given = (await probe.capture?.(rig)) ?? {};
    const expected = await probe.observe(rig, given);
    const text = `{"given": ${block(given)},\n"expected": ${block(expected)}}\n`;
    writeFileSync(join(folder, `${basename(file, '.js')}.json`), text);
  } finally {
    await rig.close();
  }
}
