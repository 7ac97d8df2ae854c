import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { cpuQuota } from '../../src/runtime/cpu-quota.js';
import { tempDir } from '../support/ringway.js';

const v1 = (folder: string, quota: number) => ({
  [`${folder}/cpu.cfs_quota_us`]: `${quota}\n`,
  [`${folder}/cpu.cfs_period_us`]: '100000\n',
});

test.each<[string, string, Record<string, string>, number]>([
  ['v2 in a container', '0::/', { 'cpu.max': '150000 100000\n' }, 1.5],
  ['v2 without a quota', '0::/', { 'cpu.max': 'max 100000\n' }, Infinity],
  [
    'v2 with a tighter parent',
    '0::/a/b',
    { 'a/cpu.max': '50000 100000', 'a/b/cpu.max': '400000 100000' },
    0.5,
  ],
  ['v1 on a host', '5:memory:/x\n4:cpu,cpuacct:/job', v1('cpu,cpuacct/job', 300_000), 3],
  ["v1 in a container, with the host's path", '4:cpuacct,cpu:/docker/abc\n0::/', v1('cpu', 200_000), 2],
  ['v1 without a quota', '4:cpu:/', v1('cpu', -1), Infinity],
  ['no cgroups', '', {}, Infinity],
])('%s', (_, membership, files, expected) => {
  const root = tempDir();
  const write = (path: string, text: string): void => {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  };
  write('proc/self/cgroup', `${membership}\n`);
  for (const [name, text] of Object.entries(files)) write(`sys/fs/cgroup/${name}`, text);
  expect(cpuQuota(root)).toBe(expected);
});
