// RegExp can take exponential time on a path that a client chose. RE2 and V8's linear engine refuse some
// lookarounds and all backreferences, and V8's needs a flag for the whole process. So this file backtracks
// in the order that RegExp does, which gives the same groups, but never tries one step twice at one position.
import { type AST, RegExpParser, visitRegExpAST } from '@eslint-community/regexpp';

/** The work after which a pattern that cannot be matched in linear time gives up. */
const MAX_WORK = 500_000;
/** A pattern is held to that limit too if its counted groups, written out, add more elements than this. */
const MAX_GROWTH = 64;
/** Nearly every match ends within this much work, and so never pays for the tables of what was tried. */
const UNRECORDED_WORK = 1000;

/**
 * Compiles a JavaScript regular expression without flags. The result gives the first group of the first
 * match, as `exec(path)?.[1]` would, or undefined when a pattern that is held to `MAX_WORK` reaches it.
 */
export function compilePathPattern(pattern: string): (path: string) => string | undefined {
  const matcher = new Matcher(new Program(pattern));
  return (path) => matcher.match(path);
}

/** Whether a character code is in a class. */
type CharSet = (code: number) => boolean;

/** What is in force at a place in the pattern: a lookbehind reads leftwards, and `(?i:...)` sets flags. */
interface Mode {
  readonly direction: 1 | -1;
  readonly flags: string;
}

type Op =
  | 'text' // Reads `text`.
  | 'run' // Reads from `min` to `max` characters of `set`; `min` is at least 1.
  | 'fork' // Tries `next`, then `other`.
  | 'test' // Goes on if `holds`.
  | 'look' // Goes on if `other` matches here, or with `negate` if it does not.
  | 'enter' // Begins a round of a repeat.
  | 'leave' // Ends that round, which fails if it read nothing.
  | 'open' // These three begin, end and empty `groups`.
  | 'close'
  | 'clear'
  | 'backreference' // Reads what one of `groups` holds.
  | 'unbuilt' // Stands for `other`, which `build` makes when a path first gets here.
  | 'accept';

/** One instruction. All have one shape, which keeps the matcher's loop fast. */
class Step {
  readonly op: Op;
  next: Step;
  other: Step = this;
  direction = 1;
  text = '';
  set: CharSet = () => false;
  min = 1;
  max = 1;
  greedy = true;
  negate = false;
  ignoreCase = false;
  groups: readonly number[] = [];
  holds: (path: string, at: number) => boolean = () => true;
  build: (() => Step) | undefined;

  constructor(op: Op, next?: Step, fields?: Partial<Step>) {
    this.op = op;
    this.next = next ?? this;
    Object.assign(this, fields);
  }
}

/** RegExp itself says what a class holds, since one character cannot stall it. */
function charSet(source: string, flags = ''): CharSet {
  const regExp = new RegExp(source, flags);
  const has = (code: number): boolean => regExp.test(String.fromCharCode(code));
  const bytes = Uint8Array.from({ length: 256 }, (_, code) => Number(has(code)));
  return (code) => (code < 256 ? bytes[code] === 1 : has(code));
}

const escaped = (code: number): string => `\\u${code.toString(16).padStart(4, '0')}`;
const WORD = charSet('\\w');
const NOT_LINE_END = charSet('.');

function edgeTest(node: AST.BoundaryAssertion, { flags }: Mode): Step['holds'] {
  if (node.kind === 'word') {
    const isWord = (path: string, at: number): boolean =>
      at >= 0 && at < path.length && WORD(path.charCodeAt(at));
    return (path, at) => (isWord(path, at - 1) !== isWord(path, at)) !== node.negate;
  }
  const lines = flags.includes('m');
  if (node.kind === 'start')
    return (path, at) => at === 0 || (lines && !NOT_LINE_END(path.charCodeAt(at - 1)));
  return (path, at) => at === path.length || (lines && !NOT_LINE_END(path.charCodeAt(at)));
}

function isOneChar(node: AST.Node): boolean {
  return node.type === 'Character' || node.type === 'CharacterClass' || node.type === 'CharacterSet';
}

function mayBeEmpty(node: AST.Element): boolean {
  if (node.type === 'Quantifier') return node.min === 0 || mayBeEmpty(node.element);
  if (node.type !== 'Group' && node.type !== 'CapturingGroup') return !isOneChar(node);
  return node.alternatives.some(({ elements }) => elements.every(mayBeEmpty));
}

/** The number of elements once each counted group is written out. */
function sizeOf(node: AST.Element | AST.Pattern): number {
  if (node.type === 'Quantifier') {
    const { element, min, max } = node;
    if (isOneChar(element)) return 1;
    const copies = Number.isFinite(max) ? max : min + Number(mayBeEmpty(element));
    return Math.max(1, copies) * sizeOf(element);
  }
  if (!('alternatives' in node)) return 1;
  return node.alternatives.flatMap(({ elements }) => elements).reduce((sum, each) => sum + sizeOf(each), 1);
}

/** A pattern as a graph of steps. Each part is compiled with the step that follows it. */
class Program {
  /** The groups that matter: the first, and those that a backreference reads. */
  readonly groups: AST.CapturingGroup[] = [];
  readonly hasBackreference: boolean;
  readonly oversize: boolean;
  readonly anchored: boolean;
  start: Step;
  readonly #tree: AST.Pattern;
  readonly #sets = new Map<string, CharSet>();

  constructor(pattern: string) {
    this.#tree = new RegExpParser().parsePattern(pattern, 0, pattern.length, { unicode: false });
    let hasBackreference = false;
    visitRegExpAST(this.#tree, {
      onCapturingGroupEnter: (group) => {
        if (this.groups.length === 0 || group.references.length > 0) this.groups.push(group);
        hasBackreference ||= group.references.length > 0;
      },
    });
    this.hasBackreference = hasBackreference;
    this.oversize = sizeOf(this.#tree) > pattern.length + MAX_GROWTH;
    this.anchored = this.#tree.alternatives.every(({ elements }) => elements[0]?.raw === '^');
    this.start = this.compile();
  }

  compile(): Step {
    return this.#choice(this.#tree, new Step('accept'), { direction: 1, flags: '' });
  }

  #choice({ alternatives }: { alternatives: AST.Alternative[] }, next: Step, mode: Mode): Step {
    return alternatives
      .map(({ elements }) => (mode.direction === 1 ? elements.toReversed() : elements))
      .map((lastFirst) => lastFirst.reduce((after, element) => this.#element(element, after, mode), next))
      .reduceRight((other, first) => new Step('fork', first, { other }));
  }

  #element(node: AST.Element, next: Step, mode: Mode): Step {
    const { direction, flags } = mode;
    const ignoreCase = flags.includes('i');
    switch (node.type) {
      case 'Quantifier':
        return isOneChar(node.element) ? this.#run(node, next, mode) : this.#repeat(node, 0, next, mode);
      case 'Group': {
        const { add, remove } = node.modifiers ?? {};
        const on = (flag: string): boolean =>
          (flags + (add?.raw ?? '')).includes(flag) && !remove?.raw.includes(flag);
        return this.#choice(node, next, { direction, flags: ['i', 'm', 's'].filter(on).join('') });
      }
      case 'CapturingGroup': {
        if (!this.groups.includes(node)) return this.#choice(node, next, mode);
        const groups = [this.groups.indexOf(node)];
        return new Step('open', this.#choice(node, new Step('close', next, { groups }), mode), { groups });
      }
      case 'Backreference': {
        const groups = [node.resolved].flat().map((group) => this.groups.indexOf(group));
        return new Step('backreference', next, { groups, direction, ignoreCase });
      }
      case 'Assertion': {
        if (!('alternatives' in node)) return new Step('test', next, { holds: edgeTest(node, mode) });
        const inside: Mode = { direction: node.kind === 'lookahead' ? 1 : -1, flags };
        const other = this.#choice(node, new Step('accept'), inside);
        return new Step('look', next, { other, negate: node.negate, groups: this.#groupsIn(node) });
      }
      default: {
        if (node.type !== 'Character' || ignoreCase || direction === -1) {
          return new Step('run', next, { set: this.#setOf(node, mode), direction });
        }
        const text = String.fromCharCode(node.value);
        if (next.op !== 'text') return new Step('text', next, { text });
        return new Step('text', next.next, { text: text + next.text });
      }
    }
  }

  #run({ element, min, max, greedy }: AST.Quantifier, next: Step, mode: Mode): Step {
    if (max === 0) return next;
    const set = this.#setOf(element, mode);
    const run = new Step('run', next, { set, min: Math.max(1, min), max, greedy, direction: mode.direction });
    return min > 0 ? run : optional(run, next, greedy);
  }

  /** The rounds that follow the first `done`. They are built on demand, as a count may be in the billions. */
  #repeat(node: AST.Quantifier, done: number, next: Step, mode: Mode): Step {
    const { element, min, max, greedy } = node;
    if (done === max) return next;
    const groups = this.#groupsIn(element);
    const round = (after: Step): Step => {
      const body = this.#element(element, after, mode);
      return groups.length > 0 ? new Step('clear', body, { groups }) : body;
    };
    const nullable = mayBeEmpty(element);
    const extraRound = (after: Step): Step =>
      nullable ? new Step('enter', round(new Step('leave', after))) : round(after);

    if (max === Number.POSITIVE_INFINITY && done >= (nullable ? min : min - 1)) {
      const loop = new Step('fork');
      const body = extraRound(loop);
      [loop.next, loop.other] = greedy ? [body, next] : [next, body];
      return done < min ? body : loop;
    }
    const rest = new Step('unbuilt', next, { build: () => this.#repeat(node, done + 1, next, mode) });
    return done < min ? round(rest) : optional(extraRound(rest), next, greedy);
  }

  #groupsIn({ start, end }: AST.Node): number[] {
    return this.groups.flatMap((group, index) => (group.start >= start && group.end <= end ? index : []));
  }

  #setOf(node: AST.Element, { flags }: Mode): CharSet {
    const source = node.type === 'Character' ? escaped(node.value) : node.raw;
    const key = `${flags}/${source}`;
    const set = this.#sets.get(key) ?? charSet(source, flags);
    this.#sets.set(key, set);
    return set;
  }
}

function optional(body: Step, next: Step, greedy: boolean): Step {
  return greedy ? new Step('fork', body, { other: next }) : new Step('fork', next, { other: body });
}

/** What a group holds. A change makes a new list, so that going back to a choice restores the old one. */
interface Capture {
  readonly opened: number;
  readonly text: string | undefined;
  /** The lookaround, passed at `opened`, that has yet to be run for the text. */
  readonly look: Step | undefined;
}
type Captures = readonly Capture[];
const UNSET: Capture = { opened: 0, text: undefined, look: undefined };

/** A place to go back to: a fork, or a run that may end elsewhere. */
interface Choice {
  readonly step: Step;
  /** Where the fork is, or the end of the run that is being tried. */
  at: number;
  /** The last end that the run may try. For a fork, 1 once it has taken its second way. */
  last: number;
  readonly moved: boolean;
  readonly captures: Captures;
  readonly below: Choice | undefined;
}

const FAILS = 1;
const MATCHES = 2;

class Matcher {
  readonly #program: Program;
  readonly #unset: Captures;
  readonly #maxWork: number;
  #path = '';
  #work = 0;
  /** The work after which outcomes are recorded. With a backreference they depend on the groups, so never. */
  #recordAfter = 0;
  /** For a fork, its outcome at each position. For a run, how far to skip from each end that has failed. */
  readonly #outcomes = new Map<Step, Int32Array>();
  /** For a class, by direction, how many of its characters follow each position. */
  readonly #spans = [new Map<CharSet, Int32Array>(), new Map<CharSet, Int32Array>()] as const;

  constructor(program: Program) {
    this.#program = program;
    this.#unset = [UNSET, ...program.groups.slice(1).map(() => UNSET)];
    this.#maxWork = program.hasBackreference || program.oversize ? MAX_WORK : Number.POSITIVE_INFINITY;
  }

  match(path: string): string | undefined {
    const program = this.#program;
    this.#path = path;
    this.#work = 0;
    this.#recordAfter = program.hasBackreference
      ? Number.POSITIVE_INFINITY
      : UNRECORDED_WORK + 4 * path.length;

    let key = this.#search()?.[0];
    while (key?.look) {
      this.#outcomes.clear();
      key = this.#walk(key.look.other, key.opened, this.#unset)?.[0];
    }
    if (this.#work > UNRECORDED_WORK) {
      for (const tables of [this.#outcomes, ...this.#spans]) tables.clear();
      // The rounds that were built for this path could otherwise add up without end.
      if (program.oversize) program.start = program.compile();
    }
    return this.#work > this.#maxWork ? undefined : key?.text;
  }

  #search(): Captures | undefined {
    const { start, anchored } = this.#program;
    const last = anchored ? 0 : this.#path.length;
    for (let at = 0; at <= last && this.#work <= this.#maxWork; at++) {
      if (start.op === 'text') at = this.#path.indexOf(start.text, at);
      if (at === -1) break;
      const captures = this.#walk(start, at, this.#unset);
      if (captures) return captures;
    }
    return undefined;
  }

  /** Follows the steps from `step` to an `accept`, and gives the groups of the first way that gets there. */
  #walk(step: Step, at: number, captures: Captures): Captures | undefined {
    const path = this.#path;
    let top: Choice | undefined;
    // Whether the innermost round has read anything. If it has, so have the rounds around it.
    let moved = true;

    while (++this.#work <= this.#maxWork) {
      let passed = true;
      switch (step.op) {
        case 'text':
          passed = path.startsWith(step.text, at);
          at += step.text.length;
          moved = true;
          break;
        case 'run': {
          const span = this.#span(step, at);
          const near = at + step.direction * step.min;
          const far = at + step.direction * span;
          const last = step.greedy ? near : far;
          at = span < step.min ? -1 : this.#untriedEnd(step, step.greedy ? far : near, last);
          passed = at !== -1;
          moved = true;
          if (passed && step.min < step.max) top = { step, at, last, moved, captures, below: top };
          break;
        }
        case 'fork': {
          const known = this.#outcomesOf(step)?.[2 * at + Number(moved)];
          if (known === MATCHES) return this.#accept(top, captures);
          passed = known !== FAILS;
          if (passed) top = { step, at, last: 0, moved, captures, below: top };
          break;
        }
        case 'test':
          passed = step.holds(path, at);
          break;
        case 'look': {
          const found = this.#walk(step.other, at, captures);
          passed = (found === undefined) === step.negate;
          if (!found || step.groups.length === 0) break;
          // A recorded match skips the steps that fill the group, so the last look is run again at the end.
          captures = this.#program.hasBackreference ? found : [{ opened: at, text: undefined, look: step }];
          break;
        }
        case 'enter':
          moved = false;
          break;
        case 'leave':
          passed = moved;
          break;
        case 'open':
        case 'close':
        case 'clear':
          captures = this.#capture(step, at, captures);
          break;
        case 'backreference': {
          const length = this.#readAgain(step, at, captures);
          passed = length !== -1;
          at += step.direction * length;
          moved ||= length > 0;
          break;
        }
        case 'unbuilt':
          if (step.build) step.other = step.build();
          step.build = undefined;
          // Building costs more than a step, and must count the same whether or not it was done before.
          this.#work += 16;
          step = step.other;
          continue;
        case 'accept':
          return this.#accept(top, captures);
      }
      if (passed) {
        step = step.next;
        continue;
      }
      while (top && !this.#advance(top)) top = top.below;
      if (!top) return undefined;
      ({ at, moved, captures } = top);
      step = top.step.op === 'fork' ? top.step.other : top.step.next;
    }
    return undefined;
  }

  /** Records that the way that a choice took has failed, and moves it to its next way if it has one. */
  #advance(choice: Choice): boolean {
    const { step, at, last, moved } = choice;
    const outcomes = this.#outcomesOf(step);
    if (step.op === 'fork') {
      if (outcomes && last === 1) outcomes[2 * at + Number(moved)] = FAILS;
      choice.last = 1;
      return last === 0;
    }
    if (outcomes) outcomes[at] ||= 1;
    choice.at = at === last ? -1 : this.#untriedEnd(step, at + Math.sign(last - at), last);
    return choice.at !== -1;
  }

  /** Records that the open forks lead to a match, which spares a lookaround the same walk from elsewhere. */
  #accept(top: Choice | undefined, captures: Captures): Captures {
    if (this.#work <= this.#recordAfter) return captures;
    for (let choice = top; choice; choice = choice.below) {
      const outcomes = choice.step.op === 'fork' && this.#outcomesOf(choice.step);
      if (outcomes) outcomes[2 * choice.at + Number(choice.moved)] = MATCHES;
    }
    return captures;
  }

  /** The first end of a run, from `first` to `last`, that is not known to fail; -1 if there is none. */
  #untriedEnd(run: Step, first: number, last: number): number {
    const skips = run.min < run.max && this.#outcomesOf(run);
    if (!skips) return first;
    const way = run.greedy ? -run.direction : run.direction;
    let end = first;
    for (let skip = skips[end]; skip; skip = skips[end]) {
      // Joining each skip to the next keeps later searches short.
      const joined = skip + (skips[end + way * skip] ?? 0);
      skips[end] = joined;
      end += way * joined;
    }
    return (last - end) * way >= 0 ? end : -1;
  }

  /** How many characters a run can read from here. */
  #span({ set, max, direction }: Step, at: number): number {
    const path = this.#path;
    const behind = direction === 1 ? 0 : 1;
    if (max === 1 || this.#work <= this.#recordAfter) {
      const most = Math.min(max, behind ? at : path.length - at);
      let span = 0;
      while (span < most && set(path.charCodeAt(at - behind + direction * span))) span++;
      this.#work += span >> 1;
      return span;
    }
    let spans = this.#spans[behind].get(set);
    if (!spans) {
      spans = this.#table(path.length + 1);
      for (let left = 1; left <= path.length; left++) {
        const from = behind ? left : path.length - left;
        if (set(path.charCodeAt(from - behind))) spans[from] = 1 + (spans[from + direction] as number);
      }
      this.#spans[behind].set(set, spans);
    }
    return Math.min(max, spans[at] as number);
  }

  #outcomesOf(step: Step): Int32Array | undefined {
    if (this.#work <= this.#recordAfter) return undefined;
    let outcomes = this.#outcomes.get(step);
    if (!outcomes) {
      outcomes = this.#table((step.op === 'fork' ? 2 : 1) * (this.#path.length + 1));
      this.#outcomes.set(step, outcomes);
    }
    return outcomes;
  }

  /** Tables count as work, so that the limit bounds memory too. */
  #table(length: number): Int32Array {
    this.#work += length >> 3;
    return new Int32Array(length);
  }

  #capture({ op, groups }: Step, at: number, captures: Captures): Captures {
    const changed = captures.slice();
    this.#work += captures.length;
    for (const group of groups) {
      const { opened } = captures[group] as Capture;
      const text = op === 'close' ? this.#path.substring(opened, at) : undefined;
      changed[group] = { opened: at, text, look: undefined };
    }
    return changed;
  }

  /** The length of the text that a backreference reads here, or -1 if the path has other text. */
  #readAgain({ groups, direction, ignoreCase }: Step, at: number, captures: Captures): number {
    let text = '';
    for (const group of groups) text ||= captures[group]?.text ?? '';
    const from = direction === 1 ? at : at - text.length;
    if (from < 0 || from + text.length > this.#path.length) return -1;
    for (let i = 0; i < text.length; i++, this.#work++) {
      const wanted = text[i] as string;
      const found = this.#path[from + i] as string;
      if (wanted !== found && !(ignoreCase && foldCase(wanted) === foldCase(found))) return -1;
    }
    return text.length;
  }
}

/** As RegExp folds without the `u` flag: never to several characters, and never into ASCII. */
function foldCase(char: string): string {
  const upper = char.toUpperCase();
  return upper.length > 1 || (char > '\x7f' && upper <= '\x7f') ? char : upper;
}
