import { once } from 'node:events';
import { stat } from 'node:fs/promises';
import { isDeepStrictEqual } from 'node:util';
import { Worker } from 'node:worker_threads';
import { isLocalShortage } from '../http/system-errors.js';
import { type Digests, digest, NO_CONTENT, readLimited } from './files.js';
import { ConfigError, readConfigBytes } from './load.js';
import { type FileInput, type ParsedFile, parseFile } from './parse-file.js';
import type { Config } from './resolved.js';

const POLL_MS = 200;
/** Further polls that must see the same content before a change counts. */
const QUIET_POLLS = 2;
/** An empty or missing file is most often a save in progress, so it gets longer. */
const QUIET_POLLS_WITHOUT_CONTENT = 8;
/** Parsing up to this much takes a few milliseconds, which is less than starting a thread. */
const INLINE_BYTES = 8192;

/**
 * A config file and the PEM files that it names. Changes are found by comparing content, which works
 * alike for edits in place, renames, bind mounts and swapped links, where file events do not.
 */
export class ConfigFile {
  readonly path: string;
  /** What the last load read, or what was last reported as a change. */
  #known: Digests;
  #candidate: Digests | undefined;
  #quietPolls = 0;
  #loading = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(path: string) {
    this.path = path;
    this.#known = new Map([[path, NO_CONTENT]]);
  }

  /** Rejects with a `ConfigError`. */
  async load(): Promise<Config> {
    const known: Digests = new Map([[this.path, NO_CONTENT]]);
    this.#loading++;
    try {
      const input = { file: this.path, bytes: await readConfigBytes(this.path), env: { ...process.env } };
      known.set(this.path, digest(input.bytes));
      // Before the watch begins there is no traffic to stall.
      const inThread = this.#timer !== undefined && input.bytes.length > INLINE_BYTES;
      const parsed = inThread ? await parseInThread(input) : parseFile(input);
      for (const [file, content] of parsed.digests) known.set(file, content);
      if (!parsed.config) throw new ConfigError(parsed.problems);
      return parsed.config;
    } finally {
      this.#known = known;
      this.#loading--;
    }
  }

  /** Calls `onChange` once each time the files have settled on something other than the last load read. */
  watch(onChange: () => void): void {
    this.close();
    const timer = setTimeout(async () => {
      const changed = await this.#poll();
      if (this.#timer !== timer) return;
      timer.refresh();
      if (changed) onChange();
    }, POLL_MS).unref();
    this.#timer = timer;
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  async #poll(): Promise<boolean> {
    const known = this.#known;
    const current: Digests = new Map();
    for (const [file, before] of known) current.set(file, (await currentDigest(file)) ?? before);
    if (this.#loading > 0 || known !== this.#known || isDeepStrictEqual(current, known)) {
      this.#candidate = undefined;
      return false;
    }
    this.#quietPolls = isDeepStrictEqual(current, this.#candidate) ? this.#quietPolls + 1 : 0;
    this.#candidate = current;
    const needed = [...current.values()].includes(NO_CONTENT) ? QUIET_POLLS_WITHOUT_CONTENT : QUIET_POLLS;
    if (this.#quietPolls < needed) return false;
    this.#known = current;
    return true;
  }
}

/** Undefined for a pipe or a device, which cannot be read twice, and while this process cannot open files. */
async function currentDigest(file: string): Promise<string | undefined> {
  try {
    return (await stat(file)).isFile() ? digest(await readLimited(file)) : undefined;
  } catch (error) {
    return isLocalShortage(error as Error) ? undefined : NO_CONTENT;
  }
}

async function parseInThread(input: FileInput): Promise<ParsedFile> {
  try {
    const worker = new Worker(new URL('./parse-worker.js', import.meta.url), {
      workerData: input,
      execArgv: [],
    });
    const [parsed] = await once(worker, 'message');
    return parsed;
  } catch (error) {
    throw new ConfigError([`${input.file}: the parser's thread failed: ${(error as Error).message}`]);
  }
}
