import { isAlias, isMap, isScalar, isSeq, type ParsedNode, type Scalar, type YAMLMap } from 'yaml';
import { findName, fold } from './names.js';
import { ConfigError, type Path, type Problem } from './problem.js';
import { HASH_COMMENTS, IPV6_NEEDS_QUOTES, MAX_DEPTH, parseSyntax, TOO_DEEP } from './syntax.js';
import { isMapping, type Mapping, MERGED } from './validate.js';
import { type Environment, expand } from './variables.js';

/** Counted with aliases expanded. */
const MAX_VALUES = 200_000;

/** A value and where it was written. */
interface Item {
  value: unknown;
  offset: number;
  nameOffset?: number;
  children?: Map<string | number, Item>;
  /** It came from the environment, so errors must not quote it. */
  expanded?: boolean;
  /** Nothing was written, or only a comment. */
  blank?: boolean;
}

/** A config file as plain data, with anchors, merge keys and variables resolved, that knows its positions. */
export class ConfigDocument {
  readonly problems: Problem[];
  /** Undefined when the file is too broken to check further. */
  readonly root: Item | undefined;
  readonly #env: Environment;
  readonly #anchors = new Map<string, { item: Item; size: number }>();
  #size = 0;
  #offset = 0;

  constructor(text: string, env: Environment) {
    const { root, problems } = parseSyntax(text);
    this.#env = env;
    this.problems = problems;
    if (problems.length > 0) return;
    try {
      this.root = this.#convert(root, 0, 0);
      this.#refuseBlankToken();
    } catch (error) {
      if (!(error instanceof ConfigError)) throw error;
      problems.push({ offset: this.#offset, message: error.message });
    }
  }

  /** Where an option was written or, if it is missing, the block that should hold it. */
  locate(path: Path, atName = false): { offset: number; expanded: boolean } {
    let item = this.root ?? { value: null, offset: 0 };
    for (const step of path) {
      const children = item.children ?? new Map<string | number, Item>();
      const written = children.has(step) ? step : findName(String(step), [...children.keys()].map(String));
      const child = written === undefined ? undefined : children.get(written);
      if (!child) return { offset: item.nameOffset ?? item.offset, expanded: item.expanded ?? false };
      item = child;
    }
    const offset = atName || item.children ? (item.nameOffset ?? item.offset) : item.offset;
    return { offset, expanded: item.expanded ?? false };
  }

  /** `token: #abc` is a comment to YAML, and would leave the API open. */
  #refuseBlankToken(): void {
    const child = (item: Item | undefined, name: string): Item | undefined =>
      [...(item?.children ?? [])].find(([written]) => fold(String(written)) === name)?.[1];
    const token = child(child(this.root, 'admin'), 'token');
    if (!token?.blank) return;
    const message = 'admin.token: is empty; leave it out, or quote a token that starts with #';
    this.problems.push({ offset: token.nameOffset ?? token.offset, message });
  }

  #convert(node: ParsedNode | null, near: number, depth: number): Item {
    const offset = node?.range[0] ?? near;
    const before = this.#size;
    this.#offset = offset;
    if (depth > MAX_DEPTH) throw new ConfigError(TOO_DEEP);
    if (isAlias(node)) {
      const anchor = this.#anchors.get(node.source);
      if (!anchor)
        throw new ConfigError('this alias has no anchor before it; a value that starts with * needs quotes');
      this.#count(anchor.size);
      return anchor.item;
    }
    this.#count(1);
    let item: Item;
    if (node === null) item = { value: null, offset, blank: true };
    else if (isScalar(node)) item = this.#scalar(node, offset);
    else if (isMap(node)) item = this.#mapping(node, offset, depth);
    else {
      const items = node.items.map((each) => this.#convert(each, offset, depth + 1));
      item = { value: items.map((each) => each.value), offset, children: new Map(items.entries()) };
    }
    if (node?.anchor) this.#anchors.set(node.anchor, { item, size: this.#size - before });
    return item;
  }

  #count(values: number): void {
    this.#size += values;
    if (this.#size > MAX_VALUES) {
      throw new ConfigError(`too many values: the limit is ${MAX_VALUES}, counting each use of an alias`);
    }
  }

  #scalar(node: Scalar, offset: number): Item {
    const text = node.source ?? '';
    if (node.type === 'PLAIN' && /^(~|null|Null|NULL|)$/.test(text)) {
      // `token: &abc` would otherwise be no token at all.
      if (node.anchor && text === '')
        this.problems.push({ offset, message: 'a value that starts with & needs quotes' });
      return { value: null, offset, blank: text === '' && !node.anchor };
    }
    // Long values count for more, so that aliases cannot multiply them without bound.
    this.#count(text.length >> 7);
    if (!text.includes('${')) return { value: text, offset };
    try {
      return { value: expand(text, this.#env), offset, expanded: true };
    } catch (error) {
      if (!(error instanceof ConfigError)) throw error;
      this.problems.push({ offset, message: error.message });
      return { value: text, offset, expanded: true };
    }
  }

  #mapping(node: YAMLMap.Parsed, offset: number, depth: number): Item {
    const children = new Map<string, Item>();
    const sources: Item[] = [];
    for (const { key, value } of node.items) {
      const nameOffset = key?.range[0] ?? offset;
      this.#offset = nameOffset;
      // Both are valid YAML, as names, and would only lead to misleading messages further on.
      if (isScalar(key) && key.type === 'PLAIN' && /^\/[/*]/.test(key.source ?? ''))
        throw new ConfigError(HASH_COMMENTS);
      if (isSeq(key) && /^[\da-f]*:[\da-f]*:/i.test(String(key.items[0])))
        throw new ConfigError(IPV6_NEEDS_QUOTES);
      const item = this.#convert(value, nameOffset, depth + 1);
      const name = isScalar(key) ? (key.source ?? '') : undefined;
      if (name === undefined) {
        this.problems.push({
          offset: nameOffset,
          message: 'expected a name; if this is a value, put it in quotes',
        });
      } else if (name === '<<') {
        sources.push(...(Array.isArray(item.value) ? (item.children?.values() ?? []) : [item]));
      } else if (children.has(name)) {
        const quoted = item.value !== null && /^[\w-]{1,40}$/.test(name) ? `"${name}"` : 'it';
        this.problems.push({ offset: nameOffset, message: `duplicate key: ${quoted} is set twice` });
      } else {
        children.set(name, { ...item, nameOffset });
      }
    }
    const merged = new Set<string>();
    for (const source of sources) {
      if (!isMapping(source.value)) {
        this.problems.push({ offset, message: 'a merge key (<<) takes a mapping or a list of mappings' });
        continue;
      }
      for (const [name, item] of source.children as Map<string, Item>) {
        if (children.has(name)) continue;
        children.set(name, item);
        merged.add(name);
      }
    }
    const mapping: Mapping = Object.fromEntries([...children].map(([name, item]) => [name, item.value]));
    mapping[MERGED] = merged;
    return { value: mapping, offset, children };
  }
}
