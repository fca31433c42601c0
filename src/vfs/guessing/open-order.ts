// Finds out whether the files of a directory are being opened in some order, and which come next in it.
import type { ByteString } from '../../base/byte-string.ts';

type Compare = (a: ByteString, b: ByteString) => number;

const byBytes: Compare = (a, b) => (a < b ? -1 : Number(a > b));
const byLetters: Compare = (a, b) => byBytes(a.toLowerCase() as ByteString, b.toLowerCase() as ByteString);

/** As listed, as sorted with and without regard to case, and as counted: f9 before f10. */
const ORDERS: readonly (Compare | undefined)[] = [
  undefined,
  byBytes,
  byLetters,
  (a, b) => a.length - b.length || byBytes(a, b),
];
/** A program may leave files out, such as those of another type. */
const LONGEST_STEP = 3;

/** A directory's files in one order, and how far a program has followed it. */
export class OpenOrder {
  readonly names: readonly ByteString[];
  /** How many opens in a row have followed it. */
  run: number;
  /** The index of the last file that was opened, and of the first that has not been considered for a guess. */
  at = -1;
  considered = 0;
  private readonly indexes: Map<ByteString, number>;
  private readonly compare: Compare | undefined;

  constructor(listed: readonly ByteString[], compare: Compare | undefined, run: number) {
    this.compare = compare;
    this.names = this.arrange(listed);
    this.run = run;
    this.indexes = new Map(this.names.map((name, index) => [name, index]));
  }

  /** `runs` are those of the directory that the program comes from, since a walk keeps its order. */
  static all(listed: readonly ByteString[], runs: readonly number[]): OpenOrder[] {
    return ORDERS.map((compare, index) => new OpenOrder(listed, compare, runs[index] ?? 0));
  }

  arrange(listed: readonly ByteString[]): readonly ByteString[] {
    return this.compare ? listed.toSorted(this.compare) : listed;
  }

  /** For a new listing of a directory in which the program has come as far as `name`. */
  resumeAt(name: ByteString): void {
    this.at = this.indexes.get(name) ?? -1;
  }

  opened(name: ByteString): void {
    const index = this.indexes.get(name);
    if (index === undefined || index === this.at) return;
    const follows = index > this.at && index - this.at <= LONGEST_STEP;
    this.run = follows ? this.run + 1 : 0;
    this.considered = follows ? Math.max(this.considered, index) : index;
    this.at = index;
  }
}
