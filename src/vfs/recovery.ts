// The file system's part in recovery and in callbacks (RFC 8881 sections 8.4, 10.2.1 and 20).
import type { ByteString } from '../base/byte-string.ts';
import type { Send, StateListener } from '../client/compound-sender.ts';
import type { Attributes } from '../protocol/attributes.ts';
import { optional } from '../protocol/operation.ts';
import { DelegationType, FREE_STATEID, TEST_STATEID } from '../protocol/operations/state.ts';
import { Status } from '../protocol/status.ts';
import type { FileHandle, Stateid } from '../protocol/types.ts';
import type { Mount } from './context.ts';
import { acceptDelegation, distrust, recall, trimDelegations } from './delegations.ts';
import type { FileState } from './file-state.ts';
import type { LockHolder } from './lock-table.ts';
import { establishLocks, establishOpen, loseLocks } from './server-state.ts';

const FILES_AT_ONCE = 16;
const STATEIDS_PER_TEST = 128;
const REVOKED: readonly number[] = [Status.EXPIRED, Status.ADMIN_REVOKED, Status.DELEG_REVOKED];

/** A stateid that we hold, and what to do if the server no longer does. */
type Claim = readonly [Stateid, () => void];

export class Recovery implements StateListener {
  private readonly mount: Mount;
  /** The types of the delegations that open files had when the server lost them. */
  private readonly toReclaim = new Map<FileState, number>();

  constructor(mount: Mount) {
    this.mount = mount;
  }

  stateVoid(restarted: boolean): void {
    const { mount } = this;
    mount.epoch++;
    for (const delegation of mount.delegations.held.values()) {
      const { state, write } = delegation;
      if (state.opens.size > 0) this.toReclaim.set(state, write ? DelegationType.WRITE : DelegationType.READ);
      mount.delegations.remove(delegation);
      distrust(mount, state);
    }
    mount.delegations.ended.clear();
    mount.lastReleased.clear();
    for (const state of this.openStates()) {
      for (const file of state.opens) file.openStateid = undefined;
      for (const holder of state.locks?.holders.values() ?? []) {
        holder.stateid = undefined;
        if (!restarted) loseLocks(mount, holder);
        if (holder.where === 'server') holder.where = 'local';
      }
    }
  }

  reclaim(send: Send): Promise<void> {
    const { mount } = this;
    return this.forEachState(async (state) => {
      for (const file of state.opens) {
        if (file.openStateid) continue;
        const delegationType = this.toReclaim.get(state) ?? DelegationType.NONE;
        const opened = await establishOpen(mount, send, file, () => ({ kind: 'previous', delegationType }));
        this.toReclaim.delete(state);
        if (opened) acceptDelegation(mount, state, file.credential, opened.delegation);
      }
      for (const holder of state.locks?.localHolders() ?? []) {
        if (!(await establishLocks(mount, send, holder, true))) loseLocks(mount, holder);
      }
    });
  }

  reopen(send: Send): Promise<void> {
    const { mount } = this;
    this.toReclaim.clear();
    return this.forEachState(async (state) => {
      if (state.delegation) return;
      for (const holder of state.locks?.localHolders() ?? []) loseLocks(mount, holder);
      for (const file of state.opens) {
        if (file.openStateid || file.abandoned) continue;
        const opened = await establishOpen(mount, send, file, () => ({ kind: 'fh' }));
        // Its I/O goes on under the anonymous stateid, for the server to judge call by call.
        if (!opened) file.abandoned = true;
        distrust(mount, state);
        if (opened) acceptDelegation(mount, state, file.credential, opened.delegation);
      }
    });
  }

  async checkState(send: Send): Promise<void> {
    const { machine } = this.mount.client;
    const claims = this.claims();
    for (let start = 0; start < claims.length; start += STATEIDS_PER_TEST) {
      const batch = claims.slice(start, start + STATEIDS_PER_TEST);
      const [statuses] = await send(machine, [TEST_STATEID(batch.map(([stateid]) => stateid))]);
      for (const [index, [stateid, lost]] of batch.entries()) {
        const status = statuses[index] ?? Status.OK;
        if (status === Status.OK || status === Status.OLD_STATEID) continue;
        lost();
        if (REVOKED.includes(status)) await send(machine, [optional(FREE_STATEID(stateid))]);
      }
    }
    await this.reopen(send);
  }

  recall(fileHandle: FileHandle, stateid: Stateid): boolean {
    recall(this.mount, fileHandle, stateid);
    return true;
  }

  recallAny(keep: number): void {
    trimDelegations(this.mount, keep);
  }

  /** RFC 8881 section 10.4.3: any value but the server's says that we have changed the file. */
  delegatedAttributes(fileHandle: FileHandle): Attributes | undefined {
    const inode = this.mount.inodes.withHandle(fileHandle);
    if (!inode?.state?.delegation?.write) return undefined;
    const change = BigInt.asUintN(64, (inode.change ?? 0n) + (inode.state.data.unflushed ? 1n : 0n));
    return { change, size: inode.size };
  }

  lockMayBeFree(fileHandle: FileHandle, _owner: ByteString): void {
    this.mount.inodes.withHandle(fileHandle)?.state?.locks?.wake();
  }

  private claims(): Claim[] {
    const { mount } = this;
    const claims: Claim[] = [];
    const dropLocks = (holder: LockHolder): void => {
      holder.stateid = undefined;
      if (holder.where === 'server') loseLocks(mount, holder);
    };
    // What was revoked before our DELEGRETURN or CLOSE arrived stays on the server until it is freed.
    for (const other of [...mount.delegations.ended.keys(), ...mount.lastReleased.keys()])
      claims.push([{ seqid: 0, other }, (): void => {}]);
    for (const delegation of mount.delegations.held.values()) {
      const revoked = (): void => {
        if (!mount.delegations.remove(delegation)) return;
        mount.log.warning(`the server revoked the delegation of ${delegation.state.inode.path}`);
        distrust(mount, delegation.state);
      };
      claims.push([delegation.stateid, revoked]);
    }
    for (const state of this.openStates()) {
      const holders = [...(state.locks?.holders.values() ?? [])];
      for (const holder of holders)
        if (holder.stateid) claims.push([holder.stateid, (): void => dropLocks(holder)]);
      for (const file of state.opens) {
        const closed = (): void => {
          file.openStateid = undefined;
          for (const holder of holders) if (holder.carrier === file) dropLocks(holder);
        };
        if (file.openStateid) claims.push([file.openStateid, closed]);
      }
    }
    return claims;
  }

  private openStates(): FileState[] {
    return [...new Set([...this.mount.files.values()].map(({ state }) => state))];
  }

  /** Several files at once, since a grace period is short. All have stopped when it settles. */
  private async forEachState(work: (state: FileState) => Promise<void>): Promise<void> {
    const left = this.openStates();
    const worker = async (): Promise<void> => {
      for (let state = left.pop(); state; state = left.pop()) await work(state);
    };
    for (const outcome of await Promise.allSettled(Array.from({ length: FILES_AT_ONCE }, worker))) {
      if (outcome.status === 'rejected') throw outcome.reason;
    }
  }
}
