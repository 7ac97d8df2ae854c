import { formatPath, type Path, type Problem } from './problem.js';

/** Collects problems, and knows which options are faulty so that one mistake is reported once. */
export class Findings {
  readonly problems: Problem[] = [];
  readonly #faulty = new Set<string>();

  /** A file of nothing but mistakes is refused without reading it all. */
  get full(): boolean {
    return this.problems.length >= 1000;
  }

  add(problem: Problem): void {
    if (this.full) return;
    this.problems.push(problem);
    if (!problem.atName) this.markFaulty(problem.path);
  }

  refuse(path: Path, message: string): void {
    this.add({ path, message });
  }

  markFaulty(path: Path): void {
    for (let length = path.length; length > 0; length--) this.#faulty.add(formatPath(path.slice(0, length)));
  }

  /** Whether this option, or anything in it, has been reported. */
  isFaulty(path: Path): boolean {
    return this.#faulty.has(formatPath(path));
  }
}
