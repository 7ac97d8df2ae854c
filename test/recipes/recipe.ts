// Runs what the docs tell a reader to run. Only the addresses are swapped, so a wrong example fails a test.
import { readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { parse } from 'yaml';
import { projectPath } from '../support/programs.js';
import { type Ringway, startRingway } from '../support/ringway.js';

export const ADMIN_TOKEN = 'a-token-for-draining-in-tests';
const env = { RINGWAY_ADMIN_TOKEN: ADMIN_TOKEN };

export interface Recipe {
  /** Starts a replica in front of these backends. */
  start(urls: string[]): Promise<Ringway>;
  /** Gives a replica other backends as its operator would, and returns the one that then serves. */
  change(ringway: Ringway, urls: string[]): Promise<Ringway>;
}

const read = (file: string): string => readFileSync(projectPath(file), 'utf8');

function fromConfig(text: string): Recipe {
  const config = (upstreams: string[]) => ({ ...parse(text), listen: '127.0.0.1:0', upstreams });
  return {
    start: (urls) => startRingway(config(urls), { env }),
    async change(ringway, urls) {
      expect((await ringway.reload(config(urls))).msg).toBe('config reloaded');
      return ringway;
    },
  };
}

/** The config in a shipped file. */
export const configFile = (file: string): Recipe => fromConfig(read(file));

/** A config under a heading of a page; `index` counts them from 0. */
export const recipe = (...where: Parameters<typeof textUnder>): Recipe => fromConfig(textUnder(...where));

/** The same, as options for a test to add its addresses to. */
export const recipeConfig = (...where: Parameters<typeof textUnder>) => parse(textUnder(...where));

function textUnder(heading: string, { page = 'docs/recipes.md', index = 0 } = {}): string {
  const section = read(page)
    .split(/(?:^|\n\n)#+ /)
    .find((each) => each.startsWith(`${heading}\n`));
  const text = [...(section ?? '').matchAll(/^```yaml\n(.*?)^```/gms)][index]?.[1];
  if (text === undefined) throw new Error(`${page} has no config under "${heading}"`);
  return text;
}

/** The first `ringway serve` command in a text. It has no file, so other backends take a restart. */
export function firstCommand(text: string): Recipe {
  const line = /^ *ringway serve (--[^[\n]*)$/m.exec(text)?.[1];
  if (line === undefined) throw new Error('the text has no ringway serve command with flags');
  const flags = line
    .replace(/--upstream \S+|#.*/g, '')
    .split(' ')
    .filter(Boolean);
  const start = (urls: string[]) =>
    startRingway('', {
      args: [...flags, ...urls.flatMap((url) => ['--upstream', url])],
      env: { ...env, RINGWAY_LISTEN: '127.0.0.1:0', RINGWAY_ADMIN_LISTEN: '127.0.0.1:0' },
    });
  return {
    start,
    async change(ringway, urls) {
      ringway.kill();
      await ringway.exited;
      return start(urls);
    },
  };
}

export const readmeCommand = (): Recipe => firstCommand(read('README.md'));
