// The file system's part in recovery and in callbacks (RFC 8881 sections 8.4, 10.2.1 and 20).
import type { ByteString } from '../../base/byte-string.ts';
import type { Send, StateListener } from '../../client/compound-sender.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import { optional } from '../../protocol/operation.ts';
import {
  DelegationType,
  FREE_STATEID,
  type OpenClaim,
  TEST_STATEID,
} from '../../protocol/operations/state.ts';
import { Status } from '../../protocol/status.ts';
import type { FileHandle, Stateid } from '../../protocol/types.ts';
import type { Mount } from '../calls/mount.ts';
import type { FileState } from '../file-state.ts';
import type { LockHolder } from '../locks/lock-holders.ts';
import { acceptDelegation, distrust, recall, trimDelegations } from './delegations.ts';
import type { OpenFile, OpenResult } from './open-request.ts';
import { loseLocks, setLockStateid, transferState } from './state-transfer.ts';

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
        setLockStateid(holder, undefined);
        if (!restarted) loseLocks(mount, holder);
        if (holder.where === 'server') holder.where = 'local';
      }
    }
  }

  reclaim(send: Send): Promise<void> {
    const { mount, toReclaim } = this;
    /** The one open of each file that asks for its delegation back. */
    const claimants = new Map<FileState, OpenFile>();
    return transferState(mount, this.openStates(), {
      send,
      reclaim: true,
      claim(file: OpenFile): OpenClaim {
        const { state } = file;
        if (!claimants.has(state)) claimants.set(state, file);
        const held = claimants.get(state) === file ? toReclaim.get(state) : undefined;
        return { kind: 'previous', delegationType: held ?? DelegationType.NONE };
      },
      opened(file: OpenFile, result: OpenResult | undefined): void {
        if (claimants.get(file.state) === file) toReclaim.delete(file.state);
        if (result) acceptDelegation(mount, file.state, file.credential, result.delegation);
      },
      locked(holder: LockHolder): void {
        holder.where = 'server';
      },
    });
  }

  reopen(send: Send): Promise<void> {
    const { mount } = this;
    this.toReclaim.clear();
    const states = this.openStates().filter(({ delegation }) => !delegation);
    for (const state of states)
      for (const holder of state.locks?.localHolders() ?? []) loseLocks(mount, holder);
    return transferState(mount, states, {
      send,
      reclaim: false,
      claim: (): OpenClaim => ({ kind: 'fh' }),
      opened(file: OpenFile, result: OpenResult | undefined): void {
        // Its I/O goes on under the anonymous stateid, for the server to judge call by call.
        if (!result) file.abandoned = true;
        distrust(mount, file.state);
        if (result) acceptDelegation(mount, file.state, file.credential, result.delegation);
      },
    });
  }

  async checkState(send: Send): Promise<void> {
    const { machine } = this.mount.client;
    const claims = this.claims();
    for (let start = 0; start < claims.length; start += STATEIDS_PER_TEST) {
      const batch = claims.slice(start, start + STATEIDS_PER_TEST);
      const [statuses] = await send(machine, [TEST_STATEID(batch.map(([stateid]) => stateid))]);
      const revoked: Stateid[] = [];
      for (const [index, [stateid, lost]] of batch.entries()) {
        const status = statuses[index] ?? Status.OK;
        if (status === Status.OK || status === Status.OLD_STATEID) continue;
        lost();
        if (REVOKED.includes(status)) revoked.push(stateid);
      }
      await Promise.all(revoked.map((stateid) => send(machine, [optional(FREE_STATEID(stateid))])));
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

  lockMayBeFree(fileHandle: FileHandle, owner: ByteString): void {
    const locks = this.mount.inodes.withHandle(fileHandle)?.state?.locks;
    const holder = locks?.holders.named(owner);
    if (holder) locks?.waiters.notify(holder.kernelOwner);
  }

  private claims(): Claim[] {
    const { mount } = this;
    const claims: Claim[] = [];
    const dropLocks = (holder: LockHolder): void => {
      setLockStateid(holder, undefined);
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
      for (const holder of state.locks?.holders.values() ?? [])
        if (holder.stateid) claims.push([holder.stateid, (): void => dropLocks(holder)]);
      for (const file of state.opens) {
        const closed = (): void => {
          file.openStateid = undefined;
          for (const holder of state.locks?.holders.carriedBy(file) ?? []) dropLocks(holder);
        };
        if (file.openStateid) claims.push([file.openStateid, closed]);
      }
    }
    return claims;
  }

  private openStates(): FileState[] {
    return [...new Set([...this.mount.files.values()].map(({ state }) => state))];
  }
}
