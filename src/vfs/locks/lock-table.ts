import { Mutex } from '../../base/mutex.ts';
import type { FileLock } from '../file-system.ts';
import { type Conflict, type LockHolder, LockHolders, type LockJournal } from './lock-holders.ts';
import { LockWaiters } from './lock-waiters.ts';

/** The locks that this mount's processes hold on one file, and those who wait for one. */
export class LockTable<File extends { readonly closing: Promise<void> | undefined }> {
  readonly waiters = new LockWaiters();
  readonly holders: LockHolders<File>;
  /** Held for each change to opens and locks. Recovery does not take it: its holder may be waiting for recovery. */
  readonly mutex = new Mutex();

  constructor(journal?: LockJournal<File>) {
    this.holders = new LockHolders<File>((range) => this.waiters.wakeWithin(range), journal);
  }

  /** close(2) returns before the release that ends a flock or an open-file-description lock has run. */
  async lastingConflict(owner: bigint, wanted: FileLock): Promise<Conflict<File> | undefined> {
    for (let awaited: Promise<void> | undefined; ; await awaited) {
      const conflict = this.holders.conflict(owner, wanted);
      const closing = conflict?.holder?.anchor.closing;
      if (!closing || closing === awaited) return conflict;
      awaited = closing;
    }
  }

  localHolders(): LockHolder<File>[] {
    return [...this.holders.values()].filter(({ where, ranges }) => where === 'local' && !ranges.empty);
  }
}
