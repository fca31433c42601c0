import type { ByteString } from '../base/byte-string.ts';
import type { Stateid } from '../protocol/types.ts';
import type { FileState } from './file-state.ts';
import type { FileLock } from './file-system.ts';
import { conflictIn, type LockRanges } from './lock-ranges.ts';
import type { OpenFile } from './open-file.ts';
import { Turns } from './turns.ts';

/** One lock owner's locks on one file. */
export interface LockHolder {
  /** The lock-owner on the wire. It is never used again, so freeing its stateid races nothing. */
  readonly owner: ByteString;
  /** The open that the server's lock state hangs on. Closing any descriptor ends POSIX locks, so it outlives them. */
  readonly carrier: OpenFile;
  /** All that it locked through. Their I/O fails once the locks are lost. */
  readonly files: Set<OpenFile>;
  ranges: LockRanges;
  stateid: Stateid | undefined;
  /** `local`: the server does not have the ranges, under a delegation or until recovery has run. */
  where: 'server' | 'local' | 'lost';
}

/** The locks that this mount's processes hold on one file, and those who wait for one. */
export class LockTable {
  /** By the kernel's lock owner. */
  readonly holders = new Map<bigint, LockHolder>();
  readonly waiters = new Set<() => void>();
  /** Changes to opens and locks take turns. Recovery does not, since the call in turn may be waiting for it. */
  readonly turns = new Turns();
  /** Counts wake-ups, so that one between an attempt and its wait is not missed. */
  wakings = 0;

  conflict(owner: bigint, wanted: FileLock): FileLock | undefined {
    for (const [other, holder] of this.holders) {
      const held = other === owner || holder.where === 'lost' ? undefined : conflictIn(holder.ranges, wanted);
      if (held) return held;
    }
    return undefined;
  }

  stateidThrough(file: OpenFile): Stateid | undefined {
    for (const holder of this.holders.values()) {
      if (holder.carrier === file && holder.stateid && holder.ranges.length > 0) return holder.stateid;
    }
    return undefined;
  }

  /** close(2) returns before the release that ends a flock or an open-file-description lock has run. */
  async releasesEnded(): Promise<void> {
    await Promise.all([...this.holders.values()].map(({ carrier }) => carrier.releasing));
  }

  localHolders(): LockHolder[] {
    return [...this.holders.values()].filter(({ where, ranges }) => where === 'local' && ranges.length > 0);
  }

  wake(): void {
    this.wakings++;
    for (const waiter of this.waiters) waiter();
  }
}

export function locksOf(state: FileState): LockTable {
  state.locks ??= new LockTable();
  return state.locks;
}
