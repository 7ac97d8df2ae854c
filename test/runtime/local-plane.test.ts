import { expect, onTestFinished, test } from 'vitest';
import { parseConfig } from '../../src/config/load.js';
import { LocalPlane } from '../../src/runtime/local-plane.js';
import { createLog } from '../../src/telemetry/log.js';

const backend = (id: string, healthy = true) => ({
  id,
  url: `http://${id}.invalid`,
  weight: 1,
  backup: false,
  drain: false,
  healthy,
  draining: false,
  since: 0,
});

test('a status change that arrives while views are being built is not lost', async () => {
  const config = parseConfig({ log: { level: 'silent' }, upstreams: ['http://a.invalid'] });
  const plane = new LocalPlane(createLog(config.log), () => {});
  onTestFinished(() => plane.close(0));
  const view = (...backends: ReturnType<typeof backend>[]) => ({ config, backends: { default: backends } });
  const chosen = async (): Promise<Set<unknown>> => {
    const keys = Array.from({ length: 100 }, (_, index) => `key-${index}`);
    return new Set(
      await Promise.all(keys.map(async (key) => (await plane.locate('default', key, 1))?.chosen)),
    );
  };
  await plane.apply(view(backend('a')));

  const building = plane.apply(view(backend('a'), backend('b'), backend('c')));
  plane.updateHealth('default', backend('a', false));
  const queued = plane.apply(view(backend('a', false), backend('b'), backend('c'), backend('d')));
  plane.updateHealth('default', backend('d', false));
  plane.updateHealth('default', backend('b', false));
  await Promise.all([building, queued]);
  expect(await chosen()).toEqual(new Set(['c']));
});
