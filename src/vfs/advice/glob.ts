// Globs over paths. All ways to match are followed at once, as the bits of one number (the shift-and method),
// so a path is read once whatever the pattern. The glob libraries compile to regular expressions, which backtrack.
import { RemedyError } from '../../base/errors.ts';

const LONGEST_PATTERN = 1024;
const MOST_CHARACTERS_KEPT = 256;

type Step =
  | { readonly kind: 'one'; readonly takes: (character: string) => boolean; readonly only?: string }
  /** Any number of characters: within a name, or anywhere. */
  | { readonly kind: 'name' | 'path' }
  /** Stands before `path` and a slash, which may both be left out. */
  | { readonly kind: 'directories' };

const literal = (wanted: string): Step => ({
  kind: 'one',
  takes: (character) => character === wanted,
  only: wanted,
});
/** Not counted as plain, since `**` may leave it out. */
const SLASH: Step = { kind: 'one', takes: (character) => character === '/' };
const invalid = (cause: string, remedy: string): RemedyError => new RemedyError('EINVAL', cause, remedy);
const codeOf = (character: string): number => character.codePointAt(0) as number;

/** Takes one character, or the one that a backslash escapes. `rest` is reversed. */
function takeEscaped(rest: string[]): string {
  const first = rest.pop();
  const character = first === '\\' ? rest.pop() : first;
  if (character === undefined)
    throw invalid('the pattern has a backslash that escapes nothing', 'write \\\\ for one');
  return character;
}

/** After its `[`. */
function takeClass(rest: string[]): Step {
  const negated = rest.at(-1) === '!' || rest.at(-1) === '^';
  if (negated) rest.pop();
  const ranges: [number, number][] = [];
  do {
    if (rest.length === 0) throw invalid('the pattern has a [ without its ]', 'close it, or write \\[');
    if (rest.at(-1) === '[' && rest.at(-2) === ':')
      throw invalid('classes such as [:digit:] are not supported', 'write a range, such as [0-9]');
    const low = codeOf(takeEscaped(rest));
    const isRange = rest.at(-1) === '-' && rest.length > 1 && rest.at(-2) !== ']';
    if (isRange) rest.pop();
    const high = isRange ? codeOf(takeEscaped(rest)) : low;
    if (high < low) throw invalid('the pattern has a range that runs backwards', 'put its lower end first');
    ranges.push([low, high]);
  } while (rest.at(-1) !== ']');
  rest.pop();
  const within = (code: number): boolean => ranges.some(([low, high]) => code >= low && code <= high);
  return { kind: 'one', takes: (character) => character !== '/' && within(codeOf(character)) !== negated };
}

function stepsOfName(name: string): Step[] {
  const steps: Step[] = [];
  const rest = [...name].reverse();
  for (let next = rest.at(-1); next !== undefined; next = rest.at(-1)) {
    if (next === '{') throw invalid('braces are not supported', 'give each choice a line, or write \\{');
    if (!'*?['.includes(next)) {
      steps.push(literal(takeEscaped(rest)));
      continue;
    }
    rest.pop();
    if (next === '[') steps.push(takeClass(rest));
    else if (next === '?') steps.push({ kind: 'one', takes: (character) => character !== '/' });
    else if (steps.at(-1)?.kind !== 'name') steps.push({ kind: 'name' });
  }
  return steps;
}

function stepsOf(pattern: string): Step[] {
  if (pattern === '') throw invalid('the pattern is empty', 'write ** for every file');
  if (pattern.length > LONGEST_PATTERN)
    throw invalid(`the pattern has over ${LONGEST_PATTERN} characters`, 'shorten it');
  if (pattern.startsWith('!'))
    throw invalid('a pattern cannot be negated', 'give it the hint none on a later line, or write \\!');
  const given = pattern.split('/');
  if (given.includes('..')) throw invalid('the pattern has .. in it', "write the path from the mount's root");
  // What can only name a directory stands for all below it.
  if (given.at(-1) === '' || given.at(-1) === '.') given.push('**');
  const names = given
    .filter((name) => name !== '' && name !== '.')
    .filter((name, index, all) => name !== '**' || all[index + 1] !== '**');
  return names.flatMap((name, index): Step[] => {
    const last = index === names.length - 1;
    if (name !== '**') return last ? stepsOfName(name) : [...stepsOfName(name), SLASH];
    return last ? [{ kind: 'path' }] : [{ kind: 'directories' }, { kind: 'path' }, SLASH];
  });
}

function longestPlainRun(steps: readonly Step[]): string {
  let longest = '';
  let run = '';
  for (const step of steps) {
    run = step.kind === 'one' && step.only !== undefined ? run + step.only : '';
    if (run.length > longest.length) longest = run;
  }
  return longest;
}

export class Glob {
  private readonly steps: readonly Step[];
  /** Bit N is set if step N is of that sort. */
  private readonly repeats: bigint;
  private readonly repeatsSlash: bigint;
  private readonly optional: bigint;
  /** By character, the steps that take it. */
  private readonly takers: Map<string, bigint> = new Map();
  /** The longest run of plain characters. Most paths lack it, which is quick to see. */
  private readonly needed: string;

  /** Throws a RemedyError with EINVAL. */
  constructor(pattern: string) {
    this.steps = stepsOf(pattern);
    this.repeatsSlash = this.bitsOf(({ kind }) => kind === 'path');
    this.repeats = this.repeatsSlash | this.bitsOf(({ kind }) => kind === 'name');
    this.optional = this.bitsOf(({ kind }) => kind === 'directories');
    this.needed = longestPlainRun(this.steps);
  }

  /** `path` has no slash in front. */
  matches(path: string): boolean {
    if (!path.includes(this.needed)) return false;
    let reached = this.withSkips(1n);
    for (const character of path) {
      const staying = reached & (character === '/' ? this.repeatsSlash : this.repeats);
      reached = this.withSkips(staying | ((reached & this.takersOf(character)) << 1n));
      if (reached === 0n) return false;
    }
    return reached >> BigInt(this.steps.length) !== 0n;
  }

  private withSkips(reached: bigint): bigint {
    const optional = reached & this.optional;
    const entered = reached | (optional << 1n) | (optional << 3n);
    return entered | ((entered & this.repeats) << 1n);
  }

  private takersOf(character: string): bigint {
    const known = this.takers.get(character);
    if (known !== undefined) return known;
    if (this.takers.size === MOST_CHARACTERS_KEPT) this.takers.clear();
    const bits = this.bitsOf((step) => step.kind === 'one' && step.takes(character));
    this.takers.set(character, bits);
    return bits;
  }

  private bitsOf(test: (step: Step) => boolean): bigint {
    return BigInt(
      `0b0${this.steps
        .map((step) => Number(test(step)))
        .reverse()
        .join('')}`,
    );
  }
}
