import { Mutex } from '../../base/mutex.ts';
import type { Stateid } from '../../protocol/types.ts';
import type { FileState } from '../file-state.ts';
import type { FileLock } from '../file-system.ts';
import type { OpenFile } from '../state/open-request.ts';
import { type Conflict, type LockHolder, LockHolders } from './lock-holders.ts';
import { LockWaiters } from './lock-waiters.ts';

/** The locks that this mount's processes hold on one file, and those who wait for one. */
export class LockTable {
  readonly waiters = new LockWaiters();
  readonly holders = new LockHolders((range) => this.waiters.wakeWithin(range));
  /** Changes to opens and locks take turns. Recovery does not, since the call in turn may be waiting for it. */
  readonly mutex = new Mutex();

  stateidThrough(file: OpenFile): Stateid | undefined {
    return this.holders.stateidThrough(file);
  }

  /** close(2) returns before the release that ends a flock or an open-file-description lock has run. */
  async lastingConflict(owner: bigint, wanted: FileLock): Promise<Conflict | undefined> {
    for (let awaited: Promise<void> | undefined; ; await awaited) {
      const conflict = this.holders.conflict(owner, wanted);
      const releasing = conflict?.holder?.carrier.releasing;
      if (!releasing || releasing === awaited) return conflict;
      awaited = releasing;
    }
  }

  localHolders(): LockHolder[] {
    return [...this.holders.values()].filter(({ where, ranges }) => where === 'local' && !ranges.empty);
  }
}

export function locksOf(state: FileState): LockTable {
  state.locks ??= new LockTable();
  return state.locks;
}
