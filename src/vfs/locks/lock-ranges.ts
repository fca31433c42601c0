// The byte ranges that one owner has locked, split and merged as POSIX does it.
import { type Interval, IntervalTree, type Span } from '../../base/interval-tree.ts';
import { type FileLock, LOCK_TO_END } from '../file-system.ts';

export const WHOLE_FILE: FileLock = { type: 'unlock', start: 0n, end: LOCK_TO_END, pid: 0 };

/** Never of the type `unlock`. Its group is its owner's number. */
export type HeldRange = FileLock & Interval;

export interface RangeChange {
  readonly removed: readonly HeldRange[];
  readonly added: readonly HeldRange[];
}

export class LockRanges {
  private readonly group: number;
  private readonly tree = new IntervalTree<HeldRange>();

  constructor(group: number) {
    this.group = group;
  }

  get empty(): boolean {
    return this.tree.empty;
  }

  /** In ascending order. */
  within(span: Span = WHOLE_FILE): HeldRange[] {
    return this.tree.overlapping(span);
  }

  overlaps(span: Span, type?: FileLock['type']): boolean {
    return this.tree.find(span, (held) => type === undefined || held.type === type) !== undefined;
  }

  /** One of its locks as POSIX shows it: with those of its type that touch it, and were kept apart. */
  joined(lock: FileLock): FileLock {
    const at = (byte: bigint): HeldRange | undefined =>
      this.tree.find({ start: byte, end: byte }, ({ type }) => type === lock.type);
    let { start, end } = lock;
    for (let held = at(start - 1n); held; held = at(start - 1n)) start = held.start;
    for (let held = at(end + 1n); held; held = at(end + 1n)) end = held.end;
    return { ...lock, start, end };
  }

  /** Locks or unlocks a range, in place of whatever was there. With `apart`, it is not joined to those that it only touches. */
  set(lock: FileLock, apart = false): RangeChange {
    const { group, tree } = this;
    const added: HeldRange[] = [];
    const add = ({ type, pid }: FileLock, start: bigint, end: bigint): void =>
      void added.push({ type, start, end, pid, group });
    const removed = this.within({ start: lock.start - 1n, end: lock.end + 1n }).filter(
      (held) => (held.type === lock.type && !apart) || (held.start <= lock.end && lock.start <= held.end),
    );
    let { start, end } = lock;
    for (const held of removed) {
      tree.delete(held);
      if (held.type === lock.type) {
        if (held.start < start) start = held.start;
        if (held.end > end) end = held.end;
        continue;
      }
      if (held.start < lock.start) add(held, held.start, lock.start - 1n);
      if (held.end > lock.end) add(held, lock.end + 1n, held.end);
    }
    if (lock.type !== 'unlock') add(lock, start, end);
    for (const range of added) tree.add(range);
    return { removed, added };
  }
}
