// Opens, locks and delegations, and the stateids that name them (RFC 8881 sections 8.2 and 9).
import type { ByteString } from '../../base/byte-string.ts';
import type { Timer } from '../../base/clock.ts';
import { CB_NOTIFY_LOCK } from '../../protocol/operations/callbacks.ts';
import { Status } from '../../protocol/status.ts';
import type { Stateid } from '../../protocol/types.ts';
import type { ExportFile, FileKey } from '../files/export-file.ts';
import type { Instance } from '../instance.ts';
import { refuse } from '../refusal.ts';
import type { ReferringCall } from './backchannel.ts';
import type { Client } from './client.ts';
import type { LockRange } from './lock-ranges.ts';
import type { Session } from './session.ts';

export interface Revocation {
  /** What a use of the stateid gets. */
  readonly status: number;
  /** What SEQUENCE shows until the stateid is freed. */
  readonly flag: number;
}

interface Common {
  readonly other: ByteString;
  seqid: number;
  readonly client: Client;
  readonly on: FileState;
  revocation?: Revocation;
}

export interface Open extends Common {
  readonly kind: 'open';
  readonly owner: ByteString;
  access: number;
  deny: number;
  /** The access that each user was granted. It outlasts a chmod, as a descriptor's does. */
  readonly granted: Map<number, number>;
}

export interface Lock extends Common {
  readonly kind: 'lock';
  readonly owner: ByteString;
  readonly open: Open;
  readonly ranges: LockRange[];
}

export interface Delegation extends Common {
  readonly kind: 'delegation';
  readonly write: boolean;
  readonly grantedBy: ReferringCall;
  recall?: { readonly deadline: Timer; sentOn?: Session | undefined; acknowledged: boolean };
  /** The change attribute that the holder was last told. */
  knownChange: bigint;
}

export type State = Open | Lock | Delegation;
type Fresh<S> = S extends State ? Omit<S, 'other' | 'seqid' | 'on'> : never;

/** All that is held on one file. It keeps the file pinned, and so usable after its last name has gone. */
export interface FileState {
  readonly file: ExportFile;
  readonly held: Set<State>;
  /** Owners that were refused a blocking lock, to be told when one is released. */
  waiters: { readonly client: Client; readonly owner: ByteString }[];
}

export function stateidOf(state: State): Stateid {
  return { seqid: state.seqid, other: state.other };
}

/** The stateid after a change to its state. The seqid skips 0 (section 8.2.2). */
export function advance(state: State): Stateid {
  state.seqid = (state.seqid % 0xffffffff) + 1;
  return stateidOf(state);
}

/** Section 8.2.4. */
export function lookUp(client: Client, { seqid, other }: Stateid): State {
  const state = client.states.get(other) ?? refuse(Status.BAD_STATEID);
  if (state.revocation) refuse(state.revocation.status);
  if (seqid !== 0 && seqid !== state.seqid)
    refuse(seqid < state.seqid ? Status.OLD_STATEID : Status.BAD_STATEID);
  return state;
}

export class States {
  private readonly server: Instance;
  private readonly files = new Map<FileKey, FileState>();
  private count = 0;
  private serial = 0;

  constructor(server: Instance) {
    this.server = server;
  }

  all(): State[] {
    return [...this.files.values()].flatMap(({ held }) => [...held]);
  }

  on<K extends State['kind']>(file: ExportFile, kind: K): Extract<State, { kind: K }>[] {
    const found: State[] = [];
    for (const state of this.files.get(file.key)?.held ?? []) if (state.kind === kind) found.push(state);
    return found as Extract<State, { kind: K }>[];
  }

  hasRoom(client: Client): boolean {
    const { states, statesPerClient } = this.server.settings.limits;
    return this.count < states && client.states.size < statesPerClient;
  }

  /** The new state's seqid is 0, so that `advance` gives its first stateid. */
  add<F extends Fresh<State>>(file: ExportFile, fresh: F): Extract<State, { kind: F['kind'] }> {
    if (!this.server.clients.byId.has(fresh.client.id)) refuse(Status.EXPIRED);
    const on = this.files.get(file.key) ?? { file: file.retain(), held: new Set(), waiters: [] };
    this.files.set(file.key, on);
    const other = this.server.boot.toString('latin1', 0, 4) + (++this.serial).toString(36).padStart(8, '0');
    const state = { ...fresh, other, seqid: 0, on } as unknown as State;
    on.held.add(state);
    state.client.states.set(state.other, state);
    if (state.kind === 'delegation') state.client.delegations.add(state);
    this.count++;
    return state as Extract<State, { kind: F['kind'] }>;
  }

  locksUnder(open: Open): Lock[] {
    return this.on(open.on.file, 'lock').filter((lock) => lock.open === open);
  }

  remove(state: State): void {
    this.detach(state);
    state.client.states.delete(state.other);
    state.client.revoked.delete(state);
  }

  /** Takes the state away, but keeps its stateid until the client frees it (section 8.5). */
  revoke(state: State, revocation: Revocation): void {
    if (state.revocation) return;
    if (state.kind === 'open') for (const lock of this.locksUnder(state)) this.revoke(lock, revocation);
    this.detach(state);
    state.revocation = revocation;
    state.client.revoked.add(state);
    this.server.recovery.forget(state.client);
  }

  /** Section 20.11. It is a hint: the waiters poll anyway. */
  notifyWaiters(on: FileState): void {
    const fileHandle = this.server.files.handleOf(on.file.key);
    for (const { client, owner } of on.waiters.splice(0)) {
      const notice = CB_NOTIFY_LOCK({ fileHandle, owner: { clientid: client.id, owner } });
      client.callbackSession?.backchannel.send([notice]).catch(() => {});
    }
  }

  private detach(state: State): void {
    const { on } = state;
    if (!on.held.delete(state)) return;
    this.count--;
    if (state.kind === 'lock' && state.ranges.length > 0) this.notifyWaiters(on);
    if (state.kind === 'delegation') {
      state.recall?.deadline.cancel();
      state.client.delegations.delete(state);
    }
    if (on.held.size > 0) return;
    this.files.delete(on.file.key);
    on.file.release();
  }
}
