import { readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';

/** The processors that this process may run on, capped by its quota rounded up. */
export function usableCpus(): number {
  return Math.min(availableParallelism(), Math.ceil(cpuQuota()));
}

/** The tightest quota, in processors, of this process's cgroup and those above it; Infinity without one. */
export function cpuQuota(root = '/'): number {
  const mount = join(root, 'sys/fs/cgroup');
  const quotas = read(join(root, 'proc/self/cgroup'))
    .split('\n')
    .flatMap((line) => {
      const [, controllers, path] = /^\d+:([^:]*):(.*)$/.exec(line) ?? [];
      if (controllers === undefined || path === undefined) return [];
      if (controllers === '') return lineage(mount, path).map(quotaV2);
      if (!controllers.split(',').includes('cpu')) return [];
      return [controllers, 'cpu'].flatMap((name) => lineage(join(mount, name), path).map(quotaV1));
    });
  // "max", -1 and a missing file all mean no quota.
  return Math.min(...quotas.filter((quota) => quota > 0));
}

/** The mount itself is included: in a container it is the cgroup, whatever the path says. */
function lineage(mount: string, path: string): string[] {
  const names = path.split('/').filter((name) => name !== '' && name !== '..');
  return [mount, ...names.map((_, index) => join(mount, ...names.slice(0, index + 1)))];
}

function quotaV2(folder: string): number {
  const [quota, period] = read(join(folder, 'cpu.max')).split(' ');
  return Number(quota) / Number(period);
}

function quotaV1(folder: string): number {
  return Number(read(join(folder, 'cpu.cfs_quota_us'))) / Number(read(join(folder, 'cpu.cfs_period_us')));
}

function read(file: string): string {
  try {
    return readFileSync(file, 'utf8');
  } catch {
    return '';
  }
}
