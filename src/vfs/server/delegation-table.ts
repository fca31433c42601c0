import { LRUCache } from 'lru-cache';
import type { ByteString } from '../../base/byte-string.ts';
import type { Timer } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import type { Stateid } from '../../protocol/types.ts';

export interface Delegation<File> {
  readonly state: File;
  readonly stateid: Stateid;
  /** The file's inode number, which is the same under each of its handles. */
  readonly ino: bigint;
  readonly write: boolean;
  /** The file's change attribute when it was granted. */
  readonly firstChange: bigint | undefined;
  /** Whose open earned it, and who returns it. It gives nobody any right. */
  readonly credential: Credential;
  /** Once it is `returning`, I/O still uses its stateid, but opens and locks go to the server. */
  phase: 'held' | 'returning';
  returned: Promise<void> | undefined;
  usedAt: number;
  /** No open has used it since the last sweep. */
  idle?: boolean;
  /** A recall may have failed to reach us. */
  doubted: boolean;
}

const ENDINGS_KEPT = 1024;

/** The delegations that we hold, and the ones that a late reply must not bring back. */
export class DelegationTable<File> {
  /** By their stateid's `other`, the least recently used first. */
  readonly held = new Map<ByteString, Delegation<File>>();
  readonly byFile = new Map<bigint, Delegation<File>>();
  readonly ended = new LRUCache<ByteString, true>({ max: ENDINGS_KEPT });
  /** How many opens that would have taken one got one, and how many did not. */
  granted = 0;
  withheld = 0;
  onRecall?(file: File): void;
  idleSweep: Timer | undefined = undefined;
  /** Set at unmount. */
  closed = false;

  add(delegation: Delegation<File>): void {
    this.byFile.set(delegation.ino, delegation);
    this.held.set(delegation.stateid.other, delegation);
  }

  stopSweeping(): void {
    this.idleSweep?.cancel();
    this.idleSweep = undefined;
  }

  touch(delegation: Delegation<File>, now: number): void {
    delegation.usedAt = now;
    delegation.idle = false;
    this.held.delete(delegation.stateid.other);
    this.held.set(delegation.stateid.other, delegation);
  }

  /** How many have not been used since then, counting no further than `most`. */
  countIdle(since: number, most: number): number {
    let count = 0;
    for (const { usedAt } of this.held.values()) {
      if (count >= most || usedAt > since) break;
      count++;
    }
    return count;
  }

  /** False if it was gone already. */
  remove(delegation: Delegation<File>): boolean {
    if (this.held.get(delegation.stateid.other) !== delegation) return false;
    this.held.delete(delegation.stateid.other);
    if (this.byFile.get(delegation.ino) === delegation) this.byFile.delete(delegation.ino);
    this.ended.set(delegation.stateid.other, true);
    return true;
  }
}
