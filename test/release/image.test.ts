import { execFileSync } from 'node:child_process';
import { chmodSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import type { ServerResponse } from 'node:http';
import { homedir, networkInterfaces, tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { Browser } from '../recipes/browser.js';
import { startBackend, startBackends } from '../support/backend.js';
import { afterTest } from '../support/cleanup.js';
import { send } from '../support/http.js';
import { freePort, projectPath, runProgram, startProgram } from '../support/programs.js';
import { configText, tempDir, until } from '../support/ringway.js';
import { assembleBase } from './stand-in-base.js';

interface ImageConfig {
  User: string;
  Env: string[];
  Entrypoint: string[];
  Cmd: string[];
  ExposedPorts: Record<string, unknown>;
  Healthcheck: { Test: string[] };
}

const NPMRC_MARK = 'a-line-that-must-stay-out-of-the-image';
const work = mkdtempSync(join(tmpdir(), 'ringway-image-'));
// A store of its own, and no container runtime or kernel driver.
const STORE = ['--root', join(work, 'store'), '--runroot', join(work, 'run'), '--storage-driver', 'vfs'];
const env = { ...process.env, BUILDAH_ISOLATION: 'chroot' };
const buildah = async (...args: string[]): Promise<string> =>
  (await runProgram('buildah', [...STORE, ...args], { env })).trim();

let image: ImageConfig;
let container: string;
let rootfs: string;

/** Lends this machine's npm settings to the RUN steps, as mounts, which no layer keeps. */
async function npmSettings(): Promise<string[]> {
  const setting = async (name: string) => (await runProgram('npm', ['config', 'get', name])).trim();
  const [userconfig, cafile] = [await setting('userconfig'), await setting('cafile')];
  const lines = [
    `# ${NPMRC_MARK}`,
    existsSync(userconfig) ? readFileSync(userconfig, 'utf8') : '',
    `registry=${await setting('registry')}`,
  ];
  const flags = ['--secret', `id=npmrc,src=${join(work, 'npmrc')}`];
  if (existsSync(cafile)) {
    lines.push('cafile=/etc/npm-ca.pem');
    flags.push('--volume', `${cafile}:/etc/npm-ca.pem:ro`);
  }
  writeFileSync(join(work, 'npmrc'), lines.join('\n'), { mode: 0o600 });
  return flags;
}

beforeAll(async () => {
  // The image's user must be able to reach its root folder.
  chmodSync(work, 0o755);
  const base = await buildah('from', 'scratch');
  await assembleBase(await buildah('mount', base), join(work, 'node'));
  await buildah('config', '--env', 'PATH=/usr/local/bin:/usr/bin:/bin', base);
  await buildah('commit', '--quiet', '--rm', base, 'localhost/stand-in');

  // Only Docker's format keeps a HEALTHCHECK.
  const build = ['build', '--pull-never', '--format', 'docker', '--tag', 'localhost/ringway'];
  await buildah(
    ...build,
    '--build-arg=BASE_IMAGE=localhost/stand-in',
    ...(await npmSettings()),
    projectPath(),
  );
  image = JSON.parse(await buildah('inspect', '--type', 'image', 'localhost/ringway')).Docker.config;
  container = await buildah('from', '--pull-never', 'localhost/ringway');
  rootfs = await buildah('mount', container);
});

afterAll(() => rmSync(work, { recursive: true, force: true }));

const envFlags = (variables: Record<string, string>): string[] =>
  Object.entries(variables).flatMap(([name, value]) => ['--env', `${name}=${value}`]);

/** Like `docker exec`: as the image's user, in its working folder, with its environment. */
const inside = (command: string[], variables: Record<string, string> = {}): Promise<string> =>
  buildah('run', ...envFlags(variables), container, '--', ...command);

/** `buildah run` puts helpers between itself and the entry point, whose only children are its workers. */
function entryPointUnder(pid: number): number | undefined {
  if (readFileSync(`/proc/${pid}/cmdline`, 'utf8').startsWith('node\0')) return pid;
  const children = execFileSync('sh', ['-c', `cat /proc/${pid}/task/*/children`], { encoding: 'utf8' });
  return (children.match(/\d+/g) ?? []).map((child) => entryPointUnder(Number(child))).find(Boolean);
}

/** Like `docker run`. A chroot shares this machine's network, so the ports are free ones on loopback. */
async function startContainer(flags: string[], args = image.Cmd, adminHost = '127.0.0.1') {
  const adminPort = await freePort();
  const variables = { RINGWAY_ADMIN_LISTEN: `${adminHost}:${adminPort}` };
  const command = ['run', ...envFlags(variables), ...flags, container, '--', ...image.Entrypoint, ...args];
  const program = startProgram('buildah', [...STORE, ...command], { env });
  const [, listen] = await program.waitFor(/"listen":"([^"]+)"/);
  const pid = entryPointUnder(program.pid) as number;
  afterTest(() => existsSync(`/proc/${pid}`) && process.kill(pid, 'SIGKILL'));
  const healthCheck = () => inside(image.Healthcheck.Test.slice(1), variables);
  return {
    ...program,
    pid,
    healthCheck,
    url: `http://${listen}`,
    adminPort,
    adminUrl: `http://127.0.0.1:${adminPort}`,
  };
}

function configFolder() {
  const dir = join(tempDir(), 'config');
  mkdirSync(dir);
  const write = (config: object) =>
    writeFileSync(join(dir, 'ringway.yaml'), configText({ ...config, admin: { listen: undefined } }));
  return { write, flags: ['--volume', `${dir}:/etc/ringway:ro`] };
}

test('runs Node 24 as a user who can write to none of its files', async () => {
  expect(await inside(['node', '--version'])).toMatch(/^v24\./);
  expect(image.User).toBe('1000:1000');
  expect(await inside(['id', '-u'])).toBe('1000');
  const writable = ['(', '-user', '1000', '-o', '-perm', '/022', ')', '!', '-type', 'l'];
  expect(await inside(['find', '/app', '/etc/ringway', ...writable])).toBe('');
});

test('opens the admin port to the container network, over IPv6 too where there is any', async () => {
  expect(image.Env).toContain('RINGWAY_ADMIN_LISTEN=:9901');
  expect(Object.keys(image.ExposedPorts).sort()).toEqual(['8080/tcp', '9901/tcp']);

  const backend = await startBackend('app');
  const ringway = await startContainer(
    [],
    ['serve', '--listen', '127.0.0.1:0', '--upstream', backend.url],
    '',
  );
  const hasIPv6 = networkInterfaces().lo?.some(({ address }) => address === '::1');
  for (const host of hasIPv6 ? ['127.0.0.1', '[::1]'] : ['127.0.0.1']) {
    expect((await send(`http://${host}:${ringway.adminPort}/healthz`)).status, host).toBe(200);
  }
  expect(await ringway.healthCheck()).toBe('');
});

test('holds production dependencies only, and no sources', async () => {
  const { dependencies, devDependencies } = JSON.parse(readFileSync(projectPath('package.json'), 'utf8'));
  const installed = (name: string) => existsSync(join(rootfs, 'app/node_modules', name));
  expect(Object.keys(dependencies).filter((name) => !installed(name))).toEqual([]);
  // @fastify/http-proxy needs ws at run time.
  expect(Object.keys(devDependencies).filter(installed)).toEqual(['ws']);
  const files = (await inside(['ls', '-A', '/app'])).split(/\s+/);
  expect(files).toEqual(['LICENSE', 'dist', 'node_modules', 'package.json', 'status-page']);
});

test('keeps nothing of the machine that built it', async () => {
  for (const path of ['root/.npmrc', 'root/.npm', 'etc/npm-ca.pem', 'app/node_modules/.package-lock.json']) {
    expect(existsSync(join(rootfs, path)), path).toBe(false);
  }
  const traces = [NPMRC_MARK, work, projectPath(), join(homedir(), '.npm')];
  const search = runProgram('grep', [
    '-rlF',
    ...traces.flatMap((trace) => ['-e', trace]),
    join(rootfs, 'app'),
  ]);
  await expect(search).rejects.toThrow(/exited with 1:\n$/);
});

test('proxies from a mounted config, reloads on SIGHUP and on an edit, and writes no file', async () => {
  const [first, second] = [await startBackend('first'), await startBackend('second')];
  const config = configFolder();
  config.write({ upstreams: [first.upstream] });
  const listFiles = () => runProgram('find', [rootfs, '-xdev', '-type', 'f', '-printf', '%p %s %T@\n']);
  await inside(['true']);
  const before = await listFiles();

  const ringway = await startContainer(config.flags);
  expect(readFileSync(`/proc/${ringway.pid}/status`, 'utf8')).toMatch(/^Uid:\t1000\t1000/m);
  expect((await send(ringway.url)).text).toBe('first');
  expect((await send(ringway.adminUrl)).text).toContain('<title>');

  process.kill(ringway.pid, 'SIGHUP');
  await ringway.waitFor(/config reloaded/);
  config.write({ upstreams: [second.upstream] });
  await until(async () => (await send(ringway.url)).text === 'second');

  process.kill(ringway.pid, 'SIGTERM');
  expect(await ringway.exited).toBe(0);
  expect(await listFiles()).toBe(before);
});

test('finishes a request in flight on SIGTERM, then exits 0', async () => {
  const held: ServerResponse[] = [];
  const backend = await startBackend('slow', (_, response) => held.push(response));
  const args = ['serve', '--listen', '127.0.0.1:0', '--upstream', backend.url, '--sticky'];
  const ringway = await startContainer([], args);
  const answer = send(ringway.url);
  const response = await until(() => held[0]);

  process.kill(ringway.pid, 'SIGTERM');
  await ringway.waitFor(/SIGTERM/);
  response.end('finished');
  expect(await answer).toMatchObject({ status: 200, text: 'finished' });
  expect(await ringway.exited).toBe(0);
});

test('needs no file when the environment names the backends, and its health check tells the truth', async () => {
  const backends = await startBackends(3);
  const ringway = await startContainer(
    envFlags({
      RINGWAY_LISTEN: '127.0.0.1:0',
      RINGWAY_UPSTREAMS: backends.map(({ url }) => url).join(','),
      RINGWAY_STICKY: 'true',
    }),
  );
  const browsers = Array.from({ length: 12 }, () => new Browser());
  const visitAll = () => Promise.all(browsers.map(async (browser) => (await browser.send(ringway.url)).text));
  const owners = await visitAll();
  expect(new Set(owners).size).toBeGreaterThan(1);
  expect(await visitAll()).toEqual(owners);

  expect(await ringway.healthCheck()).toBe('');
  process.kill(ringway.pid, 'SIGTERM');
  await ringway.exited;
  await expect(ringway.healthCheck()).rejects.toThrow(/ECONNREFUSED/);
});

test('says what is missing when started with no config', async () => {
  await expect(inside([...image.Entrypoint, ...image.Cmd])).rejects.toThrow(/ringway\.yaml/);
});
