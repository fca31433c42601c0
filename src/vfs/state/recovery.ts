// The file system's part in recovery and in callbacks (RFC 8881 sections 8.4, 10.2.1 and 20).

import type { ByteString } from '../../base/byte-string.ts';
import type { LayoutListener, Send, StateListener } from '../../client/compound-sender.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import { optional } from '../../protocol/operation.ts';
import { DelegationType, FREE_STATEID } from '../../protocol/operations/state.ts';
import { Status } from '../../protocol/status.ts';
import type { FileHandle, Stateid } from '../../protocol/types.ts';
import type { Caches } from '../attributes/caches.ts';
import type { FileState, OpenFile } from '../inodes/inode.ts';
import { UNKNOWN_CHANGE } from '../inodes/inode.ts';
import type { LockHolder } from '../locks/lock-holders.ts';
import type { ServerState } from '../server/server-state.ts';
import {
  acceptDelegation,
  distrust,
  forgetDelegation,
  giveUpDelegations,
  recall,
  returnDelegation,
  trimDelegations,
} from './delegations.ts';
import type { OpenResult } from './open-request.ts';
import { loseLocks, setLockStateid, transferState } from './state-transfer.ts';
import { type Holder, statusesOf } from './stateid-test.ts';

const STATEIDS_PER_TEST = 128;
const REVOKED: readonly number[] = [Status.EXPIRED, Status.ADMIN_REVOKED, Status.DELEG_REVOKED];

/** A stateid that we hold, and what to do if the server no longer does. */
type Claim = readonly [Stateid, () => void, Holder?];

export class StateRecovery implements StateListener {
  private readonly caches: Caches;
  private readonly server: ServerState<FileState>;
  private readonly files: ReadonlyMap<number, OpenFile>;
  /** The types of the delegations that open files had when the server lost them. */
  private readonly toReclaim = new Map<FileState, number>();

  constructor(caches: Caches, server: ServerState<FileState>, files: ReadonlyMap<number, OpenFile>) {
    this.caches = caches;
    this.server = server;
    this.files = files;
  }

  get holdsDelegations(): boolean {
    return this.server.delegations.held.size > 0;
  }

  get layouts(): LayoutListener | undefined {
    return this.server.layouts;
  }

  stateVoid(restarted: boolean): void {
    const { caches, server } = this;
    server.epoch++;
    server.layouts?.stateVoid();
    for (const delegation of server.delegations.held.values()) {
      const { state, write } = delegation;
      if (state.opens.size > 0) this.toReclaim.set(state, write ? DelegationType.WRITE : DelegationType.READ);
      forgetDelegation(delegation);
      distrust(caches, state);
    }
    server.delegations.ended.clear();
    server.lastReleased.clear();
    server.openOwners.forgetStateids();
    for (const state of this.openStates()) {
      for (const file of state.opens) if (file.openStateid) file.onServer = 'local';
      for (const holder of state.locks?.holders.values() ?? []) {
        setLockStateid(holder, undefined);
        if (!restarted) loseLocks(caches, holder);
        if (holder.where === 'server') holder.where = 'local';
      }
    }
  }

  reclaim(send: Send): Promise<void> {
    const { caches, server, toReclaim } = this;
    /** The one open of each file that asks for its delegation back. */
    const claimants = new Map<FileState, OpenFile>();
    return transferState(caches, server, this.openStates(), {
      send,
      reclaim: true,
      delegationType(file: OpenFile): number {
        const { state } = file;
        if (!claimants.has(state)) claimants.set(state, file);
        const held = claimants.get(state) === file ? toReclaim.get(state) : undefined;
        return held ?? DelegationType.NONE;
      },
      opened(file: OpenFile, result: OpenResult | undefined): void {
        if (claimants.get(file.state) === file) toReclaim.delete(file.state);
        if (result) acceptDelegation(caches, file.state, file.credential, result.delegation);
      },
      locked(holder: LockHolder<OpenFile>): void {
        holder.where = 'server';
      },
    });
  }

  reopen(send: Send): Promise<void> {
    const { caches, server } = this;
    this.toReclaim.clear();
    const states = this.openStates().filter(({ delegation }) => !delegation);
    for (const state of states)
      for (const holder of state.locks?.localHolders() ?? []) loseLocks(caches, holder);
    return transferState(caches, server, states, {
      send,
      reclaim: false,
      opened(file: OpenFile, result: OpenResult | undefined): void {
        // Its I/O goes on under the anonymous stateid, for the server to judge call by call.
        if (!result) file.onServer = 'abandoned';
        distrust(caches, file.state);
        if (result) acceptDelegation(caches, file.state, file.credential, result.delegation);
      },
    });
  }

  async checkState(send: Send): Promise<void> {
    const { machine } = this.server.client;
    const claims = this.claims();
    for (let start = 0; start < claims.length; start += STATEIDS_PER_TEST) {
      const batch = claims.slice(start, start + STATEIDS_PER_TEST);
      const statuses = await statusesOf(
        send,
        machine,
        batch.map(([stateid, , holder]) => [stateid, holder]),
      );
      const revoked: Stateid[] = [];
      for (const [index, [stateid, lost]] of batch.entries()) {
        const status = statuses[index] ?? Status.OK;
        if (status === Status.OK || status === Status.OLD_STATEID || status === Status.WRONG_CRED) continue;
        lost();
        if (REVOKED.includes(status)) revoked.push(stateid);
      }
      await Promise.all(revoked.map((stateid) => send(machine, [optional(FREE_STATEID(stateid))])));
    }
    await this.reopen(send);
  }

  recall(fileHandle: FileHandle, stateid: Stateid): boolean {
    recall(this.caches, this.server, fileHandle, stateid);
    return true;
  }

  recallAny(keep: number): void {
    if (!this.server.client.hasBackchannel) this.layouts?.recallAny(0);
    if (keep === 0) giveUpDelegations(this.caches, this.server);
    else trimDelegations(this.caches, this.server, keep);
  }

  /** RFC 8881 section 10.4.3: any value but the server's says that we have changed the file. */
  delegatedAttributes(fileHandle: FileHandle): Attributes | undefined {
    const inode = this.caches.inodes.withHandle(fileHandle, this.server.key);
    if (!inode?.state?.delegation?.write || inode.change === UNKNOWN_CHANGE) return undefined;
    // A server that hears of a change sets the modification time to now (RFC 8881 section 10.4.3), even if
    // it has all of that change, and knfsd does so at each stat. With no answer it goes by what it has.
    if (!inode.state.data.unflushed && inode.change !== inode.state.delegation.firstChange) {
      void returnDelegation(this.caches, inode.state.delegation, 'recalled');
      return undefined;
    }
    const change = BigInt.asUintN(64, (inode.change ?? 0n) + (inode.state.data.unflushed ? 1n : 0n));
    return { change, size: inode.size };
  }

  lockMayBeFree(fileHandle: FileHandle, owner: ByteString): void {
    const locks = this.caches.inodes.withHandle(fileHandle, this.server.key)?.state?.locks;
    const holder = locks?.holders.named(owner);
    if (holder) locks?.waiters.notify(holder.kernelOwner);
  }

  private claims(): Claim[] {
    const { caches, server } = this;
    const claims: Claim[] = server.layouts?.claims() ?? [];
    const dropLocks = (holder: LockHolder<OpenFile>): void => {
      setLockStateid(holder, undefined);
      if (holder.where === 'server') loseLocks(caches, holder);
    };
    // What was revoked before our DELEGRETURN or CLOSE arrived stays on the server until it is freed.
    for (const other of [...server.delegations.ended.keys(), ...server.lastReleased.keys()])
      claims.push([{ seqid: 0, other }, (): void => {}]);
    for (const delegation of server.delegations.held.values()) {
      const revoked = (): void => {
        if (!forgetDelegation(delegation)) return;
        caches.log.warning(`the server revoked the delegation of ${delegation.state.inode.path}`);
        distrust(caches, delegation.state);
      };
      const { fileHandle } = delegation.state.inode;
      claims.push([delegation.stateid, revoked, { fileHandle, credential: delegation.credential }]);
    }
    for (const state of this.openStates()) {
      for (const holder of state.locks?.holders.values() ?? [])
        if (holder.stateid) claims.push([holder.stateid, (): void => dropLocks(holder), holder.anchor]);
      for (const file of state.opens) {
        const closed = (): void => {
          if (file.openStateid) file.onServer = 'local';
          for (const holder of state.locks?.holders.anchoredAt(file) ?? []) dropLocks(holder);
        };
        if (file.openStateid) claims.push([file.openStateid, closed, file]);
      }
    }
    return claims;
  }

  private openStates(): FileState[] {
    const files = [...this.files.values()].filter(({ inode }) => inode.server === this.server);
    return [...new Set(files.map(({ state }) => state))];
  }
}
