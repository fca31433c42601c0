// The advice commands that reach beyond one file: a directory's advice, the list, and reloading the rules.
import { LRUCache } from 'lru-cache';
import { hintsOf } from '../../base/advice.ts';
import { oneLine } from '../../base/byte-string.ts';
import { RemedyError } from '../../base/errors.ts';
import { NO_END } from '../../cache/range-map.ts';
import { type Rule, readRules } from '../advice/rule-file.ts';
import type { Mount } from '../calls/mount.ts';
import type { Giver, Inode } from '../inodes/inode.ts';

/** Files and directories whose advice outlasts the kernel's memory of them, so that it is there when they are used. */
const ADVISED_KEPT = 4096;
/** An extended attribute holds 64 KiB. */
const PAGE_BYTES = 48 * 1024;
const LONGEST_PATH = 4096;

export interface AdviceEntry {
  readonly source: 'mount' | 'rule' | 'directory' | 'file';
  readonly hints: readonly string[];
  /** From the mount's root, with control characters escaped. Of a rule, its pattern. */
  readonly path?: string;
  readonly line?: number;
  /** Of a file, in decimal. Without a length the range reaches to any end. */
  readonly offset?: string;
  readonly length?: string;
}

export interface AdvicePage {
  readonly entries: readonly AdviceEntry[];
  /** The argument that yields the next page. */
  readonly next?: number;
}

const ruleEntry = ({ advice, pattern, line }: Rule): AdviceEntry => ({
  source: 'rule',
  hints: hintsOf(advice),
  path: oneLine(pattern),
  line,
});

export class AdviceCommands {
  private readonly mount: Mount;
  private readonly advised: LRUCache<Inode, Giver>;
  private reloading: Promise<unknown> = Promise.resolve();

  constructor(mount: Mount) {
    this.mount = mount;
    this.advised = new LRUCache({
      max: ADVISED_KEPT,
      noDisposeOnSet: true,
      dispose: (_: Giver, inode: Inode): void => {
        mount.advice.directories.delete(inode);
        mount.inodes.journal?.advised(inode, undefined);
        mount.inodes.forget(inode, 1);
      },
    });
    for (const [inode, giver] of mount.inodes.journal?.givers ?? []) this.advised.set(inode, giver);
  }

  isOwner(uid: number): boolean {
    return uid === 0 || uid === this.mount.settings.ownerUid;
  }

  remember(inode: Inode, uid: number): void {
    if (!this.advised.has(inode)) this.mount.inodes.hold(inode);
    const giver = { uid, path: inode.path };
    this.advised.set(inode, giver);
    this.mount.inodes.journal?.advised(inode, giver);
  }

  /** For every file below it, now and later. */
  adviseDirectory(directory: Inode, uid: number, advice: number): void {
    if (advice === 0) this.advised.delete(directory);
    else {
      this.remember(directory, uid);
      this.mount.advice.directories.set(directory, advice);
    }
    this.mount.advice.applyToAll();
  }

  /** A file with a mistake changes nothing. */
  async reload(): Promise<{ file: string; rules: number }> {
    const { settings, advice, log } = this.mount;
    const file = settings.adviceFile;
    if (file === undefined)
      throw new RemedyError('EINVAL', 'the mount has no advice file', 'mount it with -o advicefile=FILE');
    // One at a time, so that the last one to be asked for wins.
    const reading = this.reloading.then(() => readRules(file));
    this.reloading = reading.catch(() => {});
    advice.rules = await reading;
    advice.applyToAll();
    log.info(`read ${advice.rules.length} rules from ${oneLine(file)}`);
    return { file: oneLine(file), rules: advice.rules.length };
  }

  /** What bears on `inode`, the weakest first. `from` is a page's `next`. */
  list(uid: number, inode: Inode, from: string): AdvicePage {
    if (!/^\d{0,9}$/.test(from))
      throw new RemedyError(
        'EINVAL',
        `the list has no page "${oneLine(from)}"`,
        "give the last reply's next",
      );
    const entries: AdviceEntry[] = [];
    let [index, bytes] = [-1, 0];
    for (const whole of inode.isDirectory ? this.below(uid, inode) : this.onFile(uid, inode)) {
      if (++index < Number(from)) continue;
      const entry = whole.path ? { ...whole, path: whole.path.slice(-LONGEST_PATH) } : whole;
      bytes += Buffer.byteLength(JSON.stringify(entry)) + 1;
      if (bytes > PAGE_BYTES) return { entries, next: index };
      entries.push(entry);
    }
    return { entries };
  }

  /** Patterns and paths are names, so other users see only what they gave themselves. */
  private *below(uid: number, directory: Inode): Generator<AdviceEntry> {
    const { settings, advice } = this.mount;
    const owner = this.isOwner(uid);
    if (settings.advice) yield { source: 'mount', hints: hintsOf(settings.advice) };
    if (owner) yield* advice.rules.map(ruleEntry);
    const above = directory.lineage();
    const shown = [...this.advised.entries()]
      .filter(
        ([inode, giver]) =>
          (owner || giver.uid === uid) && (above.includes(inode) || inode.lineage().includes(directory)),
      )
      .filter(([inode]) => !inode.parent || inode.name !== undefined)
      .map(([inode, giver]) => ({ inode, path: owner ? inode.path : giver.path }))
      .sort((a, b) => (a.path < b.path ? -1 : 1));
    for (const { inode, path } of shown) {
      const given = advice.directories.get(inode);
      if (given !== undefined) yield { source: 'directory', hints: hintsOf(given), path };
    }
    for (const { inode, path } of shown) yield* rangesOf(inode, path);
  }

  private *onFile(uid: number, inode: Inode): Generator<AdviceEntry> {
    const { advice, rule, directory } = this.mount.advice.originOf(inode);
    const hints = hintsOf(advice);
    const owner = this.isOwner(uid);
    if (rule) yield owner ? ruleEntry(rule) : { source: 'rule', hints, line: rule.line };
    else if (directory) yield { source: 'directory', hints, ...(owner && { path: directory.path }) };
    else if (advice) yield { source: 'mount', hints };
    yield* rangesOf(inode, owner ? inode.path : undefined);
  }
}

function rangesOf({ state }: Inode, path: string | undefined): AdviceEntry[] {
  return (state?.data.givenAdvice ?? []).map(({ start, end, advice }) => ({
    source: 'file',
    hints: hintsOf(advice),
    ...(path !== undefined && { path }),
    offset: String(start),
    ...(end !== NO_END && { length: String(end - start) }),
  }));
}
