import { pinToLoadCore } from './lib/machine.js';
import { readFlags, runSuite } from './lib/suite.js';
import { PEAK_FLAGS } from './lib/wrk.js';
import { backendCount, backendsDown, dnsStall, reloadStall, scrape } from './scale/backends.js';
import { holdCost, holdMemory } from './scale/hold.js';
import { accessLog } from './scale/log.js';
import { connections, distinctKeys } from './scale/memory.js';
import { pauses } from './scale/pauses.js';
import { profile } from './scale/profile.js';
import { prompts } from './scale/prompts.js';
import { sketch } from './scale/sketch.js';
import { workers } from './scale/workers.js';

const SCENARIOS = {
  log: accessLog,
  backends: backendCount,
  'backends-down': backendsDown,
  reload: reloadStall,
  dns: dnsStall,
  scrape,
  pauses,
  connections,
  keys: distinctKeys,
  workers,
  hold: holdCost,
  'hold-memory': holdMemory,
  sketch,
  prompts,
};

const options = readFlags({
  scenario: { choices: Object.keys(SCENARIOS), help: 'any of' },
  ...PEAK_FLAGS,
  keys: { value: 1_000_000, help: 'distinct keys to send; the target is set for 10000000' },
  starts: { value: 6, help: 'times that the hold scenario starts both proxies afresh' },
  rate: { value: 1000, help: 'requests a second in the reload and dns scenarios' },
  'cpu-prof': { text: true, help: 'only profile Ringway at peak, and write the profile to this file' },
});

pinToLoadCore();
await runSuite({
  names: options['cpu-prof'] ? ['profile'] : options.scenario,
  run: (name) => ({ ...SCENARIOS, profile })[name](options),
  limit:
    120 +
    (3 + options.starts) * options.rounds * (options.warmup + 2 * options.duration + 20) +
    options.keys / 1000,
});
