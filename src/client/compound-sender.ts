// What the layers above see of the client: COMPOUNDs go down, recalls and recovery come up.
import type { ByteString } from '../base/byte-string.ts';
import type { Credential } from '../base/credential.ts';
import { ErrnoError } from '../base/errors.ts';
import type { Attributes } from '../protocol/attributes.ts';
import type { ArgsOf, Request, Results } from '../protocol/operation.ts';
import type { CB_LAYOUTRECALL } from '../protocol/operations/layouts.ts';
import type { Bitmap, FileHandle, MinorVersion, Stateid } from '../protocol/types.ts';

/** `bulk` (read-ahead, write-behind) leaves slots for `normal`; `idle` runs only when nothing waits. */
export type Priority = 'normal' | 'bulk' | 'idle';

/** As in `stats`. */
export interface NamedServer {
  readonly name: string;
  readonly role: string;
}

/** For a call to a pNFS data server: the file as its metadata server knows it. */
export interface StripeOf {
  readonly server: NamedServer;
  readonly fileHandle: FileHandle;
  /** Added to an offset in the call, it gives that in the file. */
  readonly shift: bigint;
}

export interface SendOptions<T extends readonly Request[] = readonly Request[]> {
  readonly priority?: Priority | undefined;
  /** Where the first READ's data should land. If the result's data is elsewhere, the caller copies it. */
  readonly sink?: Buffer | undefined;
  /** The most bytes of results, apart from what goes to `sink`, where that can be over 2 KiB. */
  readonly resultsLimit?: number | undefined;
  /** Called if a change in the call may have run in a session that died, before it is sent again. */
  readonly mayHaveRun?: (() => void) | undefined;
  /** For the mount's journal: the token under which it keeps the outcome of the call's change. */
  readonly witness?: object | undefined;
  /**
   * Hears the results that come after a soft mount gave up on the call, as far as it succeeded. Give it
   * where they can be state that must be undone (OPEN, LOCK).
   */
  readonly late?: ((results: Partial<Results<T>>) => void) | undefined;
  /** The function yields the same stateids each time, so a rejected one is only reported, as for a list. */
  readonly fixedStateids?: boolean | undefined;
  /**
   * The call only asks what the server can do, so a refusal is not counted as an error.
   * If its last operation is a draft's, it is not retried either, and may reject with ProbeBarred.
   */
  readonly probe?: boolean | undefined;
  /** The caller has another way if it fails, so that no program sees the error and the log need not explain it. */
  readonly hasFallback?: boolean | undefined;
  /** It is only worth making if it is answered at once, so NFS4ERR_DELAY fails it. */
  readonly impatient?: boolean | undefined;
  readonly stripeOf?: StripeOf | undefined;
}

/**
 * Sends one COMPOUND, without its SEQUENCE, and owns every retry. Rejects with the NfsError of the
 * failed operation, or with another ErrnoError.
 *
 * A function is called just before each fresh attempt, so it sees the stateids and the client ID
 * that recovery left, and may throw. When the server rejects one of its stateids, the client has
 * the listener check that stateid and tries again, a few times. A plain list just reports it.
 */
export type Send = <const T extends readonly Request[]>(
  credential: Credential,
  requests: T | (() => T),
  options?: SendOptions<T>,
) => Promise<Results<T>>;

/**
 * A failure has the results as far as the last reply got, and none if no reply came. An OPEN that
 * worked before a later operation failed has made state, which only they show.
 */
export type Outcome<T extends readonly Request[]> =
  | { readonly ok: true; readonly results: Results<T> }
  | { readonly ok: false; readonly error: unknown; readonly results: Partial<Results<T>> };

/** Like `Send`, but never rejects. */
export type TrySend = <const T extends readonly Request[]>(
  credential: Credential,
  requests: T | (() => T),
  options?: SendOptions<T>,
) => Promise<Outcome<T>>;

export interface Limits {
  /** Of one COMPOUND, not counting SEQUENCE. */
  readonly operations: number;
  /** The most data that one READ or READDIR reply, or one WRITE, has room for beside a few small operations. */
  readonly readBytes: number;
  readonly writeBytes: number;
  /** The longest reply to a change, which the server has to cache. */
  readonly cachedReplyBytes: number;
}

export interface CompoundSender {
  readonly send: Send;
  readonly trySend: TrySend;
  /**
   * For what nobody waits on (CLOSE, DELEGRETURN). The requests start with a PUTFH. They are piggybacked
   * on the next COMPOUND with this credential that has room, or go with other such after a
   * moment. Never rejects. The server's refusal is dropped. After a timeout or a lapsed ticket it
   * resolves, and the requests are sent when they can be. The function may yield an empty list.
   * It yields false in that one case, where they may yet be sent.
   */
  defer(credential: Credential, requests: () => readonly Request[]): Promise<boolean>;
  /** The calls that `send` makes before it returns share COMPOUNDs. Each still fails by itself. */
  together(send: () => void): void;
  /** How many calls that nobody waits for may start now, and leave room for those that somebody does. */
  readonly spareSlots: number;
  /** Sends all that is deferred now. */
  flushDeferred(): void;
  listen(listener: StateListener, files?: KnownFiles): void;
  readonly machine: Credential;
  readonly clientid: bigint;
  readonly minorVersion: MinorVersion;
  readonly limits: Limits;
  /** Whether the server can call us back, without which we want no delegation. */
  readonly hasBackchannel: boolean;
  /** Whether a COMPOUND may have several READs or WRITEs. */
  readonly dataMayFollow: boolean;
  /** Whether it may have several READs if the data of each begins a 4 KiB page of the reply. */
  readonly readsAligned: boolean;
  /** Whether the server has taken one of the drafts' operations, and so knows their numbers. */
  readonly knowsDrafts: boolean;
  /** Whether a stateid serves only the user who got it (RFC 8881 section 18.35.3). */
  readonly bindsStateids: boolean;
  /** If so, an exclusive create has to be GUARDED4 (RFC 8881 section 18.16.3). */
  readonly hasPersistentSession: boolean;
  /** Whether a user's delegation can be returned only while that user has a Kerberos ticket. */
  readonly releasesNeedTicket: boolean;
  /** Whether the lease is surely still good. A delegation is not trusted otherwise. */
  readonly leaseValid: boolean;
  /** False from when a call has waited unusually long, or no connection is up, until the next reply. */
  readonly responding: boolean;
}

/**
 * The holder of opens, locks and delegations. The `send` given to a method goes ahead of the calls
 * that wait for recovery. It rejects with RecoveryInterrupted when a new fault needs the loop again,
 * and the method passes that on. Every method may be run again from the start.
 */
export interface StateListener {
  readonly holdsDelegations: boolean;
  readonly layouts?: LayoutListener | undefined;
  /** A new client ID: all stateids are void. `restarted` is false where the lease is known to have run out. */
  stateVoid(restarted: boolean): void;
  /** Before RECLAIM_COMPLETE: OPEN with CLAIM_PREVIOUS, and locks. */
  reclaim(send: Send): Promise<void>;
  /** After it: plain opens for what is left. Locks that were not reclaimed are lost. */
  reopen(send: Send): Promise<void>;
  /** The server revoked or rejected state: find which (TEST_STATEID), free it and repair it. */
  checkState(send: Send): Promise<void>;
  /** CB_RECALL. It may overtake the reply to the OPEN that granted the delegation. */
  recall(fileHandle: FileHandle, stateid: Stateid): void;
  /** CB_RECALL_ANY, or with 0 the loss of the callback path. */
  recallAny(keep: number): void;
  /** For CB_GETATTR: size and change of a file under a write delegation. */
  delegatedAttributes(fileHandle: FileHandle): Attributes | undefined;
  lockMayBeFree(fileHandle: FileHandle, owner: ByteString): void;
}

/** The holder of pNFS layouts. */
export interface LayoutListener {
  /** CB_LAYOUTRECALL. Whether any layout matches, and will be returned. */
  recall(args: ArgsOf<typeof CB_LAYOUTRECALL>): boolean;
  recallAny(keep: number): void;
  deviceChanged(deviceId: ByteString, deleted: boolean): void;
}

/** What the layer above knows of the handles that it gives to PUTFH. */
export interface KnownFiles {
  /** What is to be sent in its place, if it has expired. */
  renewedHandle(fileHandle: FileHandle): FileHandle | undefined;
  /** The attributes that its file system has. */
  supportedBy(fileHandle: FileHandle): Bitmap | undefined;
  /** For the log. */
  pathOf(fileHandle: FileHandle): string | undefined;
  /** After FHEXPIRED: looks the file up again. It rejects only where `send` does, and not for a refusal. */
  renew(fileHandle: FileHandle, send: Send, credential: Credential): Promise<void>;
}

export class RecoveryInterrupted extends Error {}

/** A soft mount has given up on a call, which may have run or not. */
export class CallTimeout extends ErrnoError {}
