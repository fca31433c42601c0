// Opens, locks and delegations, and the stateids that name them (RFC 8881 sections 8.2 and 9).
import { CB_NOTIFY_LOCK } from '../../protocol/operations/callbacks.ts';
import { Status } from '../../protocol/status.ts';
import type { Stateid } from '../../protocol/types.ts';
import type { Export } from '../files/export.ts';
import type { ExportFile, FileKey } from '../files/export-file.ts';
import type { ServerLimits } from '../limits.ts';
import { refuse } from '../refusal.ts';
import type { ClientRecord, HeldFile, HeldState, LockState, OpenState, Revocation } from './client.ts';
import type { GracePeriod } from './grace-period.ts';

type Fresh<S> = S extends HeldState ? Omit<S, 'other' | 'seqid' | 'on'> : never;

export function stateidOf(state: HeldState): Stateid {
  return { seqid: state.seqid, other: state.other };
}

/** The stateid after a change to its state. The seqid skips 0 (section 8.2.2). */
export function advance(state: HeldState): Stateid {
  state.seqid = (state.seqid % 0xffffffff) + 1;
  return stateidOf(state);
}

/** Section 8.2.4. */
export function lookUp(client: ClientRecord, { seqid, other }: Stateid): HeldState {
  const state = client.states.get(other) ?? refuse(Status.BAD_STATEID);
  if (state.revocation) refuse(state.revocation.status);
  if (seqid !== 0 && seqid !== state.seqid)
    refuse(seqid < state.seqid ? Status.OLD_STATEID : Status.BAD_STATEID);
  return state;
}

interface StatesParts {
  readonly limits: ServerLimits;
  readonly boot: Buffer;
  readonly files: Export;
  readonly grace: GracePeriod;
}

export class States {
  private readonly server: StatesParts;
  private readonly files = new Map<FileKey, HeldFile>();
  private count = 0;
  private serial = 0;

  constructor(server: StatesParts) {
    this.server = server;
  }

  all(): HeldState[] {
    return [...this.files.values()].flatMap(({ held }) => [...held]);
  }

  on<K extends HeldState['kind']>(file: ExportFile, kind: K): Extract<HeldState, { kind: K }>[] {
    const found: HeldState[] = [];
    for (const state of this.files.get(file.key)?.held ?? []) if (state.kind === kind) found.push(state);
    return found as Extract<HeldState, { kind: K }>[];
  }

  hasRoom(client: ClientRecord): boolean {
    const { states, statesPerClient } = this.server.limits;
    return this.count < states && client.states.size < statesPerClient;
  }

  /** The new state's seqid is 0, so that `advance` gives its first stateid. */
  add<F extends Fresh<HeldState>>(file: ExportFile, fresh: F): Extract<HeldState, { kind: F['kind'] }> {
    if (fresh.client.removed) refuse(Status.EXPIRED);
    const on = this.files.get(file.key) ?? { file: file.retain(), held: new Set(), waiters: [] };
    this.files.set(file.key, on);
    const other = this.server.boot.toString('latin1', 0, 4) + (++this.serial).toString(36).padStart(8, '0');
    const state = { ...fresh, other, seqid: 0, on } as unknown as HeldState;
    on.held.add(state);
    state.client.states.set(state.other, state);
    if (state.kind === 'delegation') state.client.delegations.add(state);
    this.count++;
    return state as Extract<HeldState, { kind: F['kind'] }>;
  }

  locksUnder(open: OpenState): LockState[] {
    return this.on(open.on.file, 'lock').filter((lock) => lock.open === open);
  }

  remove(state: HeldState): void {
    this.detach(state);
    state.client.states.delete(state.other);
    state.client.revoked.delete(state);
  }

  /** Takes the state away, but keeps its stateid until the client frees it (section 8.5). */
  revoke(state: HeldState, revocation: Revocation): void {
    if (state.revocation) return;
    if (state.kind === 'open') for (const lock of this.locksUnder(state)) this.revoke(lock, revocation);
    this.detach(state);
    state.revocation = revocation;
    state.client.revoked.add(state);
    this.server.grace.forget(state.client);
  }

  /** Section 20.11. It is a hint: the waiters poll anyway. */
  notifyWaiters(on: HeldFile): void {
    const fileHandle = this.server.files.handleOf(on.file.key);
    for (const { client, owner } of on.waiters.splice(0)) {
      const notice = CB_NOTIFY_LOCK({ fileHandle, owner: { clientid: client.id, owner } });
      client.callbackSession?.backchannel.send([notice]).catch(() => {});
    }
  }

  private detach(state: HeldState): void {
    const { on } = state;
    if (!on.held.delete(state)) return;
    this.count--;
    if (state.kind === 'lock' && state.ranges.length > 0) this.notifyWaiters(on);
    if (state.kind === 'delegation') {
      state.recall?.deadline.cancel();
      state.client.delegations.delete(state);
    }
    if (state.kind === 'layout') state.recall?.cancel();
    if (on.held.size > 0) return;
    this.files.delete(on.file.key);
    on.file.release();
  }
}
