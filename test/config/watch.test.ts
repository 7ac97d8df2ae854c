import { appendFileSync, mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it, onTestFinished } from 'vitest';
// The built module, as the parser's thread starts from a JavaScript file.
import { ConfigFile } from '../../dist/config/watch.js';
import { loopback, renewed } from '../support/certificates.js';
import { tempDir, until } from '../support/ringway.js';

const listing = (id: string): string => `upstreams:\n  - {url: a, id: ${id}}\n`;

/** Reloads on each change, as `serve` does. `next` gives the ids that were loaded, or the error. */
async function watch(path: string): Promise<{ file: ConfigFile; next(): Promise<string> }> {
  const file = new ConfigFile(path);
  const results: string[] = [];
  await file.load();
  file.watch(() => {
    file.load().then(
      ({ pools, listen }) =>
        results.push(listen[0]?.tls[0]?.cert ?? `${pools[0]?.upstreams.map(({ id }) => id)}`),
      (error: Error) => results.push(error.message),
    );
  });
  onTestFinished(() => file.close());
  return { file, next: () => until(() => results.shift()) };
}

function start(text = listing('first'), dir = tempDir()): string {
  const path = join(dir, 'ringway.yaml');
  writeFileSync(path, text);
  return path;
}

it('notices an edit in place and two saves by rename', async () => {
  const path = start();
  const { next } = await watch(path);
  writeFileSync(path, listing('fresh'));
  expect(await next()).toBe('fresh');
  for (const id of ['one', 'two']) {
    writeFileSync(`${path}.new`, listing(id));
    renameSync(`${path}.new`, path);
    expect(await next()).toBe(id);
  }
});

it('notices the link swaps of a Kubernetes ConfigMap', async () => {
  const dir = tempDir();
  const publish = (id: string): void => {
    mkdirSync(join(dir, id));
    start(listing(id), join(dir, id));
    symlinkSync(id, join(dir, '..data_tmp'));
    renameSync(join(dir, '..data_tmp'), join(dir, '..data'));
  };
  publish('first');
  symlinkSync('..data/ringway.yaml', join(dir, 'ringway.yaml'));
  const { next } = await watch(join(dir, 'ringway.yaml'));
  for (const id of ['one', 'two']) {
    publish(id);
    expect(await next()).toBe(id);
  }
});

it('waits for a slow save to end, though each step of it is valid', async () => {
  const path = start();
  const { next } = await watch(path);
  rmSync(path);
  await sleep(600);
  writeFileSync(path, 'upstreams:\n');
  const ids = Array.from({ length: 20 }, (_, i) => `b${i}`);
  for (const id of ids) {
    appendFileSync(path, `  - {url: ${id}, id: ${id}}\n`);
    await sleep(50);
  }
  expect(await next()).toBe(`${ids}`);
});

it('reports a file that stays missing, empty or broken once each, then takes the next good one', async () => {
  const path = start();
  const { next } = await watch(path);
  rmSync(path);
  expect(await next()).toMatch(/no such file/);
  writeFileSync(path, 'upstreams: []');
  expect(await next()).toMatch(/must not be empty/);
  writeFileSync(path, '');
  expect(await next()).toMatch(/the file is empty/);
  writeFileSync(path, listing('first'));
  expect(await next()).toBe('first');
});

it('notices a renewed certificate, also when its key comes late', async () => {
  const dir = tempDir();
  writeFileSync(join(dir, 'cert.pem'), loopback.cert);
  writeFileSync(join(dir, 'key.pem'), loopback.key);
  const { next } = await watch(start(`tls: {cert: cert.pem, key: key.pem}\n${listing('a')}`, dir));
  writeFileSync(join(dir, 'cert.pem'), renewed.cert);
  expect(await next()).toMatch(/does not match/);
  writeFileSync(join(dir, 'key.pem'), renewed.key);
  expect(await next()).toBe(renewed.cert);
});

it('parses a large file off the event loop, with the same results and errors', async () => {
  const text = `upstreams:\n${Array.from({ length: 1000 }, (_, i) => `  - backend-${i}:3000\n`).join('')}`;
  const file = new ConfigFile(start(text));
  file.watch(() => {});
  onTestFinished(() => file.close());
  let threads = 0;
  const count = (): void => void threads++;
  process.on('worker', count);
  onTestFinished(() => void process.off('worker', count));
  expect((await file.load()).pools[0]?.upstreams.at(-1)?.id).toBe('backend-999:3000');
  appendFileSync(file.path, '  - backend-0:3000\n');
  await expect(file.load()).rejects.toMatchObject({
    name: 'ConfigError',
    problems: [expect.stringMatching(/:1002:5: .*duplicate upstream/)],
  });
  expect(threads).toBe(2);
});
