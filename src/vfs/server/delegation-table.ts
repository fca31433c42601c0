import { LRUCache } from 'lru-cache';
import type { ByteString } from '../../base/byte-string.ts';
import type { Timer } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import type { Stateid } from '../../protocol/types.ts';
import type { FileState } from '../file-state.ts';

export interface Delegation {
  readonly state: FileState;
  readonly stateid: Stateid;
  readonly write: boolean;
  /** Whose open earned it, and who returns it. It gives nobody any right. */
  readonly credential: Credential;
  /** Once it is `returning`, I/O still uses its stateid, but opens and locks go to the server. */
  phase: 'held' | 'returning';
  returned: Promise<void> | undefined;
  usedAt: number;
}

const ENDINGS_KEPT = 1024;

/** The delegations that we hold, and the ones that a late reply must not bring back. */
export class DelegationTable {
  /** By their stateid's `other`, the least recently used first. */
  readonly held = new Map<ByteString, Delegation>();
  readonly ended = new LRUCache<ByteString, true>({ max: ENDINGS_KEPT });
  idleSweep: Timer | undefined = undefined;
  /** Set at unmount. */
  closed = false;

  add(delegation: Delegation): void {
    this.held.set(delegation.stateid.other, delegation);
    delegation.state.delegation = delegation;
  }

  touch(delegation: Delegation, now: number): void {
    delegation.usedAt = now;
    this.held.delete(delegation.stateid.other);
    this.held.set(delegation.stateid.other, delegation);
  }

  /** False if it was gone already. */
  remove(delegation: Delegation): boolean {
    if (delegation.state.delegation !== delegation) return false;
    delegation.state.delegation = undefined;
    this.held.delete(delegation.stateid.other);
    this.ended.set(delegation.stateid.other, true);
    return true;
  }
}
