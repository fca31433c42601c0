// What the server holds for one client ID. These records point at each other, so they share a file.
import type { ByteString } from '../../base/byte-string.ts';
import type { Timer } from '../../base/clock.ts';
import type { ResultOf } from '../../protocol/operation.ts';
import { type ChannelAttrs, type CREATE_SESSION, SequenceFlag } from '../../protocol/operations/session.ts';
import type { MinorVersion } from '../../protocol/types.ts';
import type { ExportFile } from '../files/export-file.ts';
import type { CallbackChannel, ReferringCall } from './backchannel.ts';
import type { LockRange } from './lock-ranges.ts';
import { SessionSlots } from './session.ts';

export interface ClientIdentity {
  readonly ownerId: ByteString;
  readonly verifier: ByteString;
  /** The AUTH_SYS user that made it. */
  readonly principal: number;
  readonly minorVersion: MinorVersion;
  /** Whether EXCHGID4_FLAG_SUPP_FENCE_OPS was granted. */
  readonly fenced: boolean;
}

/** One client ID (RFC 8881 section 2.4). */
export class ClientRecord {
  readonly id: bigint;
  readonly identity: ClientIdentity;
  confirmed = false;
  /** It has expired or been destroyed, and may be given no more state. */
  removed = false;
  reclaimComplete = false;
  renewedAt = 0;
  leaseTimer: Timer | undefined;
  /** The one-slot reply cache of CREATE_SESSION (section 18.36.4). */
  lastCreation: ResultOf<typeof CREATE_SESSION> | undefined;
  readonly sessions = new Set<ServerSession>();
  /** By the stateid's `other`. Revoked state stays until FREE_STATEID. */
  readonly states = new Map<ByteString, HeldState>();
  readonly delegations = new Set<DelegationState>();
  readonly revoked = new Set<HeldState>();

  constructor(id: bigint, identity: ClientIdentity) {
    this.id = id;
    this.identity = identity;
  }

  get ownerId(): ByteString {
    return this.identity.ownerId;
  }

  get nextSequenceid(): number {
    return ((this.lastCreation?.sequenceid ?? 0) + 1) >>> 0;
  }

  /** The newest session that can carry a callback now. */
  get callbackSession(): ServerSession | undefined {
    return [...this.sessions].findLast((session) => session.backchannel.up);
  }

  /** sr_status_flags (section 18.46.3). */
  statusFlags(session: ServerSession): number {
    let flags = session.backchannel.faulty ? SequenceFlag.BACKCHANNEL_FAULT : 0;
    if (session.backchannel.lost) {
      flags |= SequenceFlag.CB_PATH_DOWN_SESSION | (this.callbackSession ? 0 : SequenceFlag.CB_PATH_DOWN);
    }
    for (const state of this.revoked) flags |= state.revocation?.flag ?? 0;
    return flags;
  }
}

export class ServerSession extends SessionSlots {
  readonly id: ByteString;
  readonly client: ClientRecord;
  readonly backchannel: CallbackChannel;
  persistent = false;
  /** As the last CREATE_SESSION or SESSION_CTL returned them. */
  flags = 0;
  workflowTag: bigint | undefined;

  constructor(id: ByteString, client: ClientRecord, fore: ChannelAttrs, backchannel: CallbackChannel) {
    super(fore);
    this.id = id;
    this.client = client;
    this.backchannel = backchannel;
  }
}

export interface Revocation {
  /** What a use of the stateid gets. */
  readonly status: number;
  /** What SEQUENCE shows until the stateid is freed. */
  readonly flag: number;
}

interface Common {
  readonly other: ByteString;
  seqid: number;
  readonly client: ClientRecord;
  readonly on: HeldFile;
  revocation?: Revocation;
}

export interface OpenState extends Common {
  readonly kind: 'open';
  readonly owner: ByteString;
  access: number;
  deny: number;
  /** The access that each user was granted. It outlasts a chmod, as a descriptor's does. */
  readonly granted: Map<number, number>;
}

export interface LockState extends Common {
  readonly kind: 'lock';
  readonly owner: ByteString;
  readonly open: OpenState;
  readonly ranges: LockRange[];
}

export interface DelegationState extends Common {
  readonly kind: 'delegation';
  readonly write: boolean;
  readonly grantedBy: ReferringCall;
  recall?: { readonly deadline: Timer; sentOn?: ServerSession | undefined; acknowledged: boolean };
  /** The change attribute that the holder was last told. */
  knownChange: bigint;
}

/** It covers the whole file. */
export interface LayoutState extends Common {
  readonly kind: 'layout';
  readonly iomodes: Set<number>;
  grantedBy: ReferringCall;
  /** The deadline for its return, once it is recalled. */
  recall?: Timer;
}

export type HeldState = OpenState | LockState | DelegationState | LayoutState;

/** All that is held on one file. It keeps the file pinned, and so usable after its last name has gone. */
export interface HeldFile {
  readonly file: ExportFile;
  readonly held: Set<HeldState>;
  /** Owners that were refused a blocking lock, to be told when one is released. */
  waiters: { readonly client: ClientRecord; readonly owner: ByteString }[];
}
