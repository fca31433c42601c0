// The advice that a file inherits by where it is: from an advised directory, else a rule, else the mount.
import type { Advice } from '../../base/advice.ts';
import { type ByteString, textOf } from '../../base/byte-string.ts';
import type { Inherited } from '../../cache/cached-file.ts';
import type { FileState, Inode } from '../inodes/inode.ts';
import type { Rule } from './rule-file.ts';

export interface Origin extends Inherited {
  readonly rule?: Rule;
  readonly directory?: Inode;
}

export class PathAdvice {
  rules: readonly Rule[];
  /** Whoever changes this, or `rules`, calls `applyToAll`. */
  readonly directories: Map<Inode, Advice> = new Map();
  private readonly ofMount: Origin;
  private readonly inodes: () => Iterable<Inode>;
  private readonly openFiles: () => Iterable<{ readonly state: FileState }>;

  constructor(
    advice: Advice,
    rules: readonly Rule[],
    inodes: () => Iterable<Inode>,
    openFiles: () => Iterable<{ readonly state: FileState }>,
  ) {
    this.ofMount = { advice, byRule: false };
    this.rules = rules;
    this.inodes = inodes;
    this.openFiles = openFiles;
  }

  private get unused(): boolean {
    return this.rules.length === 0 && this.directories.size === 0;
  }

  /** The nearest advised directory wins, and then the last rule that matches. */
  originOf(inode: Inode): Origin {
    if (this.unused) return this.ofMount;
    const lineage = inode.lineage();
    for (const directory of lineage) {
      const advice = this.directories.get(directory);
      if (advice !== undefined) return { advice, byRule: true, directory };
    }
    const names = lineage.filter(({ parent }) => parent).map(({ name }) => name ?? '');
    const path = textOf(names.reverse().join('/') as ByteString);
    const rule = inode.isRegular ? this.rules.findLast(({ glob }) => glob.matches(path)) : undefined;
    return rule ? { advice: rule.advice, byRule: true, rule } : this.ofMount;
  }

  /** For each open. A file that has been removed keeps what it had. */
  apply({ inode, data }: FileState): void {
    const removed = inode.name === undefined || inode.name.startsWith('.nfs');
    if (!removed || this.unused) data.inherit(this.originOf(inode));
  }

  /** It has been seen under another name. A closed file below a directory follows at its next open. */
  moved(inode: Inode): void {
    if (this.unused) return;
    if (inode.state) this.apply(inode.state);
    if (!inode.isDirectory) return;
    for (const { state } of this.openFiles()) if (state.inode.lineage().includes(inode)) this.apply(state);
  }

  applyToAll(): void {
    for (const { state } of this.inodes()) if (state) this.apply(state);
  }
}
