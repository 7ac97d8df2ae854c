import { spawn } from 'node:child_process';
import { accessSync, constants, mkdtempSync, rmSync } from 'node:fs';
import { constants as os, tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const running = new Set();
const directories = new Set();

function removeDirectories() {
  for (const directory of directories) rmSync(directory, { recursive: true, force: true, maxRetries: 3 });
  directories.clear();
}

process.on('exit', () => {
  for (const child of running) child.signalGroup('SIGKILL');
  removeDirectories();
});
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  process.on(signal, () => process.exit(128 + os.signals[signal]));
}

/** A program in a process group of its own, so that its workers are measured and stopped with it. */
export class Child {
  alive = true;
  #stderr = '';

  constructor(argv, { cpus, env, ipc = false, stdout = 'ignore' } = {}) {
    const [command, ...args] = cpus ? ['taskset', '-c', cpus.join(','), ...argv] : argv;
    this.name = basename(argv[0]);
    this.process = spawn(command, args, {
      detached: true,
      env: env ?? process.env,
      stdio: ['ignore', stdout, 'pipe', ...(ipc ? ['ipc'] : [])],
    });
    this.pid = this.process.pid;
    running.add(this);
    const remember = (text) => {
      this.#stderr = (this.#stderr + text).slice(-2000);
    };
    this.process.stderr.on('data', remember);
    this.exited = new Promise((resolve) => {
      const end = (code) => {
        this.signalGroup('SIGKILL');
        this.alive = false;
        running.delete(this);
        resolve(code);
      };
      this.process.once('exit', end);
      this.process.on('error', (error) => {
        remember(error.message);
        end(null);
      });
    });
  }

  signalGroup(signal) {
    if (!this.alive || this.pid === undefined) return;
    try {
      process.kill(-this.pid, signal);
    } catch (error) {
      if (error.code !== 'ESRCH') throw error;
    }
  }

  assertAlive() {
    if (!this.alive) throw new Error(`${this.name} exited: ${this.#stderr.trim() || 'no message'}`);
  }

  /** The next IPC message; rejects if the program exits first. */
  message() {
    return Promise.race([
      new Promise((resolve) => this.process.once('message', resolve)),
      this.exited.then(() => this.assertAlive()),
    ]);
  }

  async stop() {
    this.signalGroup('SIGKILL');
    await this.exited;
    this.process.stdout?.destroy();
  }
}

export async function stopAll() {
  await Promise.all([...running].map((child) => child.stop()));
  removeDirectories();
}

export function tempDir() {
  const directory = mkdtempSync(join(tmpdir(), 'ringway-load-'));
  directories.add(directory);
  return directory;
}

/** A path from the root of the repository. */
export function projectFile(path) {
  return fileURLToPath(new URL(`../../${path}`, import.meta.url));
}

export function findProgram(name) {
  // Debian puts nginx and HAProxy in /usr/sbin, which is not on an ordinary user's PATH.
  return [...(process.env.PATH ?? '').split(':'), '/usr/sbin']
    .map((directory) => join(directory, name))
    .find((path) => {
      try {
        accessSync(path, constants.X_OK);
        return true;
      } catch {
        return false;
      }
    });
}
