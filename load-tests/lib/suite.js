import { existsSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { describeMachine } from './machine.js';
import { projectFile, stopAll } from './processes.js';
import { table } from './report.js';

export function refuse(message) {
  console.error(message);
  process.exit(2);
}

function printHelp(flags, operand) {
  if (operand) console.log(`  ${operand}`);
  for (const [name, { help, value, choices }] of Object.entries(flags)) {
    const detail = choices ? `: ${choices.join(',')}` : value ? ` (${value})` : '';
    console.log(`  --${name.padEnd(18)}${help}${detail}`);
  }
  process.exit(0);
}

function parseValue(name, { value, choices, text }, given) {
  if (choices) {
    const chosen = given?.split(',') ?? choices;
    const unknown = chosen.find((choice) => !choices.includes(choice));
    if (unknown !== undefined) refuse(`--${name}: "${unknown}" is not one of ${choices.join(', ')}`);
    return [...new Set(chosen)];
  }
  if (given === undefined) return value;
  if (text || typeof given === 'boolean') return given;
  if (!/^[1-9]\d*$/.test(given)) refuse(`--${name}: "${given}" is not a whole number above 0`);
  return Number(given);
}

/**
 * A flag is a list (`choices`), a string (`text`), a switch (`value: false`) or else a whole number.
 * A script that needs one argument besides its flags names it in `operand`, and gets it as `operand`.
 */
export function readFlags(flags, operand) {
  const options = { help: { type: 'boolean' } };
  for (const [name, flag] of Object.entries(flags)) {
    options[name] = { type: flag.value === false ? 'boolean' : 'string' };
  }
  let values;
  let positionals;
  try {
    ({ values, positionals } = parseArgs({ options, allowPositionals: operand !== undefined }));
  } catch (error) {
    refuse(`${error.message}; see --help`);
  }
  if (values.help) printHelp(flags, operand);
  if (operand && positionals.length !== 1) refuse(`give one ${operand}; see --help`);
  const parsed = Object.entries(flags).map(([name, flag]) => [name, parseValue(name, flag, values[name])]);
  return { ...Object.fromEntries(parsed), ...(operand && { operand: positionals[0] }) };
}

async function runOne(name, run, limit) {
  // Exiting stops every child, which abandoning the promise would not.
  const watchdog = setTimeout(
    () => {
      console.error(`${name} did not end within ${limit} s`);
      process.exit(1);
    },
    Math.min(limit * 1000, 2 ** 31 - 1),
  );
  try {
    return await run();
  } catch (error) {
    console.error(`${name}:`, error);
    return [{ what: 'runs to its end', measured: error.message.split('\n')[0], met: false, crashed: true }];
  } finally {
    await stopAll();
    clearTimeout(watchdog);
  }
}

/**
 * Runs scenarios in turn, prints the checks that they return, and exits: with 1 if a scenario broke or a
 * check that `judges` accepts was missed. `limit` is the most seconds that one scenario may take.
 */
export async function runSuite({ names, run, limit, judges = () => false }) {
  if (!existsSync(projectFile('dist/cli/main.js'))) refuse('dist/ is not built: run npm run build');
  console.log(describeMachine());
  const rows = [];
  let failed = false;
  for (const name of names) {
    const started = performance.now();
    for (const check of await runOne(name, () => run(name), limit)) {
      const fails = !check.met && (check.crashed || judges(check));
      failed ||= fails;
      const result = check.met ? 'met' : fails ? '**missed: fails the run**' : '**missed**';
      rows.push({ scenario: name, target: check.what, measured: check.measured, result });
    }
    console.error(`${name} took ${Math.round((performance.now() - started) / 1000)} s`);
  }
  if (rows.length > 0) table('Targets', rows);
  process.stdout.write('', () => process.exit(failed ? 1 : 0));
}
