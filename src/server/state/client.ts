import type { ByteString } from '../../base/byte-string.ts';
import type { Timer } from '../../base/clock.ts';
import type { ResultOf } from '../../protocol/operation.ts';
import { type CREATE_SESSION, SequenceFlag } from '../../protocol/operations/session.ts';
import type { MinorVersion } from '../../protocol/types.ts';
import type { Session } from './session.ts';
import type { Delegation, State } from './states.ts';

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
export class Client {
  readonly id: bigint;
  readonly identity: ClientIdentity;
  confirmed = false;
  reclaimComplete = false;
  renewedAt = 0;
  leaseTimer: Timer | undefined;
  /** The one-slot reply cache of CREATE_SESSION (section 18.36.4). */
  lastCreation: ResultOf<typeof CREATE_SESSION> | undefined;
  readonly sessions = new Set<Session>();
  /** By the stateid's `other`. Revoked state stays until FREE_STATEID. */
  readonly states = new Map<ByteString, State>();
  readonly delegations = new Set<Delegation>();
  readonly revoked = new Set<State>();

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
  get callbackSession(): Session | undefined {
    return [...this.sessions].findLast((session) => session.backchannel.up);
  }

  /** sr_status_flags (section 18.46.3). */
  statusFlags(session: Session): number {
    let flags = session.backchannel.faulty ? SequenceFlag.BACKCHANNEL_FAULT : 0;
    if (session.backchannel.lost) {
      flags |= SequenceFlag.CB_PATH_DOWN_SESSION | (this.callbackSession ? 0 : SequenceFlag.CB_PATH_DOWN);
    }
    for (const state of this.revoked) flags |= state.revocation?.flag ?? 0;
    return flags;
  }
}
