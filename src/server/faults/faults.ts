// Faults in what the server holds, and callbacks on demand. Each applies to every client.
import { statSync } from 'node:fs';
import { join } from 'node:path';
import type { Attributes } from '../../protocol/attributes.ts';
import type { Request, Results } from '../../protocol/operation.ts';
import { CB_RECALL_SLOT } from '../../protocol/operations/callbacks.ts';
import { SequenceFlag } from '../../protocol/operations/session.ts';
import { Status } from '../../protocol/status.ts';
import type { Instance } from '../instance.ts';
import type { RecallScope } from '../pnfs/layouts.ts';
import type { DelegationState, HeldState, ServerSession } from '../state/client.ts';
import { DELEGATION_REVOKED, getattrCallback, recallAnyCallback } from '../state/delegations.ts';
import { CallFaults } from './call-faults.ts';
import type { UnstableData } from './unstable-data.ts';

const BY_ADMINISTRATOR = { status: Status.ADMIN_REVOKED, flag: SequenceFlag.ADMIN_STATE_REVOKED };
const BY_EXPIRY = { status: Status.EXPIRED, flag: SequenceFlag.EXPIRED_ALL_STATE_REVOKED };

export class ServerFaults extends CallFaults {
  readonly cutConnections: () => void;
  private readonly running: () => Instance;

  constructor(running: () => Instance, cutConnections: () => void, unstable: UnstableData) {
    super(unstable);
    this.running = running;
    this.cutConnections = cutConnections;
  }

  /** Moves the number that the server remembers for a slot, so the client's next one is misordered. */
  skewSlot(slotid = 0, by = 5): void {
    for (const { slots } of this.sessions()) {
      const slot = slots[slotid];
      if (slot) slot.sequenceid = (slot.sequenceid + by) >>> 0;
    }
  }

  skewCallbackSlot(slotid = 0, by = 5): void {
    for (const { backchannel } of this.sessions()) {
      backchannel.sequenceids[slotid] = ((backchannel.sequenceids[slotid] ?? 0) + by) >>> 0;
    }
  }

  /** Forgets the sessions, and keeps the client IDs with their state. */
  dropSessions(): void {
    for (const session of this.sessions()) this.running().clients.removeSession(session);
  }

  /** Forgets the client IDs and all their state, as when a lease runs out. */
  expireLeases(): void {
    const { clients } = this.running();
    for (const client of clients.byId.values()) clients.expire(client);
  }

  /** Takes state away and says so in SEQUENCE. `path` is below the export. Returns how many there were. */
  revoke(what: 'delegations' | 'layouts' | 'locks' | 'opens' | 'all', path?: string): number {
    const chosen = this.statesOn(path).filter(({ kind }) => what === 'all' || what === `${kind}s`);
    const revocation = what === 'all' && path === undefined ? BY_EXPIRY : BY_ADMINISTRATOR;
    for (const state of chosen) {
      const recallable = state.kind === 'delegation' || state.kind === 'layout';
      this.running().states.revoke(state, recallable ? DELEGATION_REVOKED : revocation);
    }
    return chosen.length;
  }

  /** Starts the recall of delegations, and returns how many. */
  recall(path?: string): number {
    const delegations = this.delegationsOn(path);
    for (const delegation of delegations) this.running().delegations.recall(delegation);
    return delegations.length;
  }

  /** Starts the recall of layouts, and returns how many. `fsid` and `all` send one callback to each holder. */
  recallLayouts(path?: string, scope: RecallScope = 'file'): number {
    const layouts = this.statesOn(path).filter((state) => state.kind === 'layout');
    this.running().layouts.recall(layouts, scope);
    return layouts.length;
  }

  /** Tells the clients that asked for it that the data servers' `endpoints` have changed. */
  changeDevice(immediate = true): Promise<void> {
    const { layouts, clients } = this.running();
    return layouts.announceChange(clients.byId.values(), immediate);
  }

  /** Recalls every layout, and then deletes the device. Later layouts name a new one. */
  replaceDevice(): Promise<void> {
    const { layouts, clients } = this.running();
    return layouts.replaceDevice(clients.byId.values());
  }

  /** What the holder of the file's delegation answers to CB_GETATTR. */
  async getattr(path: string): Promise<Attributes> {
    const [held] = this.delegationsOn(path);
    const session = held?.client.callbackSession;
    if (!held || !session) throw new Error(`no client with a backchannel holds a delegation of ${path}`);
    const fileHandle = this.running().files.handleOf(held.on.file.key);
    return (await session.backchannel.send([getattrCallback(fileHandle)], held.grantedBy))[0];
  }

  async recallAny(objectsToKeep: number): Promise<void> {
    await this.callback([recallAnyCallback(objectsToKeep)]);
  }

  /** Later SEQUENCE replies carry the same target. */
  async recallSlot(targetHighestSlotid: number): Promise<void> {
    for (const session of this.sessions()) session.targetHighestSlotid = targetHighestSlotid;
    await this.callback([CB_RECALL_SLOT({ targetHighestSlotid })]);
  }

  /** Sends any callbacks, after CB_SEQUENCE, to each client that has a backchannel. */
  async callback<const T extends readonly Request[]>(requests: T): Promise<Results<T>[]> {
    const sessions = [...this.running().clients.byId.values()].flatMap(
      (client) => client.callbackSession ?? [],
    );
    if (sessions.length === 0) throw new Error('no client has a backchannel');
    return Promise.all(sessions.map((session) => session.backchannel.send(requests)));
  }

  /** For the server itself, as it stops. */
  settleUnstable(lose: boolean): void {
    if (lose && !this.unstable.tracking)
      throw new Error('call faults.trackUnstable() before the writes that are to be lost');
    if (lose) this.unstable.lose(this);
    else this.unstable.keep(this);
  }

  private sessions(): ServerSession[] {
    return [...this.running().clients.sessions.values()];
  }

  private delegationsOn(path: string | undefined): DelegationState[] {
    return this.statesOn(path).filter((state) => state.kind === 'delegation');
  }

  private statesOn(path: string | undefined): HeldState[] {
    const { states, settings } = this.running();
    if (path === undefined) return states.all();
    const { dev, ino } = statSync(join(settings.directory, path), { bigint: true });
    return states.all().filter(({ on }) => on.file.stat().ino === ino && on.file.stat().dev === dev);
  }
}
