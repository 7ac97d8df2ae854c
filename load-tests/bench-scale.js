import { pinToLoadCore } from './lib/machine.js';
import { readFlags, runSuite } from './lib/suite.js';
import { PEAK_FLAGS } from './lib/wrk.js';
import { backendCount, dnsStall, reloadStall, scrape } from './scale/backends.js';
import { accessLog } from './scale/log.js';
import { connections, distinctKeys } from './scale/memory.js';
import { pauses } from './scale/pauses.js';
import { profile } from './scale/profile.js';
import { workers } from './scale/workers.js';

const SCENARIOS = {
  log: accessLog,
  backends: backendCount,
  reload: reloadStall,
  dns: dnsStall,
  scrape,
  pauses,
  connections,
  keys: distinctKeys,
  workers,
};

const options = readFlags({
  scenario: { choices: Object.keys(SCENARIOS), help: 'any of' },
  ...PEAK_FLAGS,
  keys: { value: 1_000_000, help: 'distinct keys to send; the target is set for 10000000' },
  rate: { value: 1000, help: 'requests a second in the reload and dns scenarios' },
  'cpu-prof': { text: true, help: 'only profile Ringway at peak, and write the profile to this file' },
});

pinToLoadCore();
await runSuite({
  names: options['cpu-prof'] ? ['profile'] : options.scenario,
  run: (name) => ({ ...SCENARIOS, profile })[name](options),
  limit: 120 + 3 * options.rounds * (options.warmup + options.duration + 20) + options.keys / 1000,
});
