import type { Backend } from '../../src/balancer/backend.js';
import { parsePool } from '../../src/config/load.js';
import type { PoolConfig } from '../../src/config/schema.js';
import { PoolSupervisor } from '../../src/runtime/pool-supervisor.js';
import { afterTest } from '../support/cleanup.js';

/** A supervisor that records all it says, closed when the test ends. */
export function supervise() {
  const logs: string[] = [];
  const updates: Backend[] = [];
  const memberSets: string[][] = [];
  const record = (fields: unknown, message?: string): void => {
    const { upstream, name } = fields as Record<string, string>;
    logs.push([message, upstream ?? name].filter(Boolean).join(': '));
  };
  const ids = (): string[] => supervisor.backends().map(({ id }) => id);
  const supervisor: PoolSupervisor = new PoolSupervisor({
    onMembers: () => memberSets.push(ids()),
    onBackend: (backend) => updates.push(backend),
    onShortage: (code) => logs.push(code),
    log: { info: record, warn: record },
  });
  afterTest(() => supervisor.close());

  const report = (id: string) => {
    const found = supervisor.reports().find((backend) => backend.id === id);
    if (!found) throw new Error(`no backend ${id} among ${ids()}`);
    return found;
  };
  /** `resolved` is laid over the parsed options, for settings that the schema reads from files. */
  const apply = (options: object, resolved: Partial<PoolConfig> = {}) =>
    supervisor.apply({ ...parsePool(options), ...resolved });
  const fail = (id: string): void => supervisor.onEvent({ type: 'failing', backend: report(id) });
  return { supervisor, logs, updates, memberSets, ids, report, apply, fail };
}
