// The RINGWAY_ variables, each the default of one option, with a file and without.
import { fold } from './names.js';
import { formatPath, type Path, type Problem } from './problem.js';
import { isMapping, type Mapping } from './validate.js';
import { flag } from './values.js';
import type { Environment } from './variables.js';

interface Setting {
  block?: string;
  option: string;
  /** What parts the entries of a list. */
  separator?: RegExp;
}

export const SETTINGS = {
  RINGWAY_LISTEN: { option: 'listen' },
  RINGWAY_ADMIN_LISTEN: { block: 'admin', option: 'listen' },
  RINGWAY_ADMIN_TOKEN: { block: 'admin', option: 'token' },
  RINGWAY_WORKERS: { option: 'workers' },
  // A comma in a path pattern, as in {1,3}, does not start a new source.
  RINGWAY_KEY: { block: 'hash', option: 'key', separator: /,(?=\s*[a-z]+\s*(?:[:,]|$))/i },
  RINGWAY_STICKY: { option: 'sticky' },
  RINGWAY_HEALTH_PATH: { block: 'healthCheck', option: 'path' },
  RINGWAY_UPSTREAMS: { option: 'upstreams', separator: /[\s,]+/ },
} satisfies Record<string, Setting>;

export type Variable = keyof typeof SETTINGS;

/** Options, completed from the environment. The value that was given is left unchanged. */
export class Defaulted {
  readonly value: unknown;
  readonly #conflicts: Problem[] = [];
  /** The variable behind each option that was filled in. */
  readonly #origins = new Map<string, string>();

  constructor(value: unknown, env: Environment) {
    let options = value;
    for (const variable of Object.keys(SETTINGS) as Variable[]) {
      const text = env[variable]?.trim();
      if (text && isMapping(options)) options = this.#apply(options, variable, text);
    }
    // The address would put all the users behind one NAT or proxy on one backend.
    if (this.#origins.has('sticky') && isMapping(options) && flag.safeParse(get(options, 'sticky')).data) {
      options = this.#apply(options, 'RINGWAY_KEY', 'none');
    }
    this.value = options;
  }

  /** The problems, with those that a variable caused under its name, once each. */
  blame(problems: Problem[]): Problem[] {
    const blamed = new Map<unknown, Problem>();
    for (const problem of problems) {
      const path = rename(problem.path, this.#origins);
      if (path) blamed.set(formatPath(path) + problem.message, { ...problem, path });
      else blamed.set(problem, problem);
    }
    return [...this.#conflicts, ...blamed.values()];
  }

  #apply(root: Mapping, variable: Variable, text: string): Mapping {
    const { block, option, separator }: Setting = SETTINGS[variable];
    const fill = (mapping: Mapping, at: Path): Mapping => {
      if (isSet(mapping, option)) return mapping;
      this.#origins.set(formatPath([...at, option]), variable);
      return put(mapping, option, separator ? splitList(text, separator) : text);
    };
    // Which of two lists of backends is meant is not a thing to guess.
    if (option === 'upstreams' && isSet(root, option)) {
      this.#conflicts.push({ path: [option], message: `${variable} is set too; remove one of the two` });
    }
    if (block === undefined) return fill(root, []);

    const fillBlock = (owner: Mapping, at: Path): Mapping => {
      const given = get(owner, block) ?? {};
      const options = block === 'healthCheck' && flag.safeParse(given).data === true ? {} : given;
      return isMapping(options) ? put(owner, block, fill(options, [...at, block])) : owner;
    };
    const routes = get(root, 'routes');
    if (block === 'admin' || !Array.isArray(routes)) return fillBlock(root, []);
    // A route's own block replaces the top level's, so it needs the default as well.
    const filled = routes.map((route, index) =>
      isMapping(route) && isSet(route, block) ? fillBlock(route, ['routes', index]) : route,
    );
    return put(fillBlock(root, []), 'routes', filled);
  }
}

export function splitList(value: string | string[], separator: RegExp): string[] {
  return [value].flat().flatMap((each) => each.split(separator).filter(Boolean));
}

/** `path` under the name of the flag or variable that gave it, as in `--upstream[1]`. */
export function rename(path: Path = [], origins: Map<string, string>): Path | undefined {
  for (let length = 1; length <= path.length; length++) {
    const origin = origins.get(formatPath(path.slice(0, length)));
    if (origin) return [origin, ...path.slice(length).filter((step) => typeof step === 'number')];
  }
  return undefined;
}

function spelling(mapping: Mapping, name: string): string {
  const folded = fold(name);
  return Object.keys(mapping).find((written) => fold(written) === folded) ?? name;
}

const get = (mapping: Mapping, name: string): unknown => mapping[spelling(mapping, name)] ?? undefined;
const isSet = (mapping: Mapping, name: string): boolean => get(mapping, name) !== undefined;
const put = (mapping: Mapping, name: string, value: unknown): Mapping => ({
  ...mapping,
  [spelling(mapping, name)]: value,
});
