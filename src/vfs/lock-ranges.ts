// The byte ranges that one owner has locked, split and merged as POSIX does it.
import type { FileLock } from './file-system.ts';

/** Sorted and disjoint, and never of the type `unlock`. */
export type LockRanges = readonly FileLock[];

export function overlap(a: FileLock, b: FileLock): boolean {
  return a.start <= b.end && b.start <= a.end;
}

export function conflictIn(ranges: LockRanges, wanted: FileLock): FileLock | undefined {
  return ranges.find((held) => overlap(held, wanted) && (held.type === 'write' || wanted.type === 'write'));
}

export function withLock(ranges: LockRanges, lock: FileLock): LockRanges {
  const before: FileLock[] = [];
  const after: FileLock[] = [];
  let { start, end } = lock;
  for (const held of ranges) {
    if (held.type === lock.type && held.start <= lock.end + 1n && lock.start <= held.end + 1n) {
      if (held.start < start) start = held.start;
      if (held.end > end) end = held.end;
      continue;
    }
    if (held.start < lock.start)
      before.push(held.end < lock.start ? held : { ...held, end: lock.start - 1n });
    if (held.end > lock.end) after.push(held.start > lock.end ? held : { ...held, start: lock.end + 1n });
  }
  return lock.type === 'unlock' ? [...before, ...after] : [...before, { ...lock, start, end }, ...after];
}
