import { constants } from 'node:fs';
import type { ByteString } from '../../base/byte-string.ts';
import type { Timer } from '../../base/clock.ts';
import type { Credential } from '../../base/credential.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { Reader } from '../../cache/cached-file.ts';
import type { IoTarget } from '../../client/data/data-calls.ts';
import type { Request, ResultOf } from '../../protocol/operation.ts';
import {
  type CreateHow,
  OPEN,
  type OpenClaim,
  ShareAccess,
  ShareDeny,
  Want,
} from '../../protocol/operations/state.ts';
import { ANONYMOUS_STATEID, type FileHandle, type Stateid } from '../../protocol/types.ts';
import type { Mount } from '../calls/mount.ts';
import type { FileState } from '../file-state.ts';
import type { Inode } from '../inodes/inode.ts';
import { WriteErrorCursor } from '../inodes/write-errors.ts';

export type OpenResult = ResultOf<typeof OPEN>;

/** Sequence number 0 means the newest (RFC 8881 section 8.2.2). Our owners are never shared, so it is always right. */
export function newest(stateid: Stateid): Stateid {
  return { seqid: 0, other: stateid.other };
}

export function shareAccessOf(flags: number): number {
  if (flags & constants.O_RDWR) return ShareAccess.BOTH;
  return flags & constants.O_WRONLY ? ShareAccess.WRITE : ShareAccess.READ;
}

export function openOwner(handle: number): ByteString {
  return `open ${handle}` as ByteString;
}

export function openRequest(
  mount: Mount,
  handle: number,
  shareAccess: number,
  claim: OpenClaim,
  wantDelegation = false,
  how?: CreateHow,
): Request<OpenResult> {
  // Wishes go only with the claims of a new open; servers refuse them with some of the others.
  const isNew = claim.kind === 'null' || claim.kind === 'fh';
  return OPEN({
    seqid: 0,
    shareAccess: shareAccess | (isNew && !wantDelegation ? Want.NO_DELEG : Want.NO_PREFERENCE),
    shareDeny: ShareDeny.NONE,
    owner: { clientid: mount.client.clientid, owner: openOwner(handle) },
    how: how ? { kind: 'create', how } : { kind: 'noCreate' },
    claim,
  });
}

/**
 * One open file description. Each has an open-owner of its own, so no OPEN can race the CLOSE of
 * another, a CLOSE can wait for a ride, and no open is ever downgraded.
 */
export class OpenFile implements IoTarget {
  readonly handle: number;
  readonly state: FileState;
  readonly credential: Credential;
  /** Whether its I/O passes the kernel's pages by. */
  readonly direct: boolean;
  /** The file's generation at the open, whose outdated pages the kernel drops before any I/O. */
  generation = 0;
  shareAccess: number;
  /** Absent while the server knows nothing of it: under a delegation, or until recovery has run. */
  openStateid: Stateid | undefined = undefined;
  /** Set when recovery could not open it again, and after its release. */
  abandoned = false;
  /** How many of the lock owners that locked through it have lost their locks. */
  lostLocks = 0;
  readonly writeErrors: WriteErrorCursor;
  /** Whether its last write was an append that the kernel had put elsewhere. */
  appendMoved = false;
  /** The set-ID bits that the server left after a write through it. */
  bitsKept = 0;
  openerPid: number | undefined = undefined;
  timesDue: Timer | undefined = undefined;
  reader: Reader | undefined = undefined;
  /** The part of its last unbroken run of writes that the kernel has pages of. */
  pagesFrom = 0n;
  writtenTo = 0n;
  releasing: Promise<void> | undefined = undefined;

  constructor(
    handle: number,
    state: FileState,
    credential: Credential,
    shareAccess: number,
    direct: boolean,
  ) {
    this.handle = handle;
    this.state = state;
    this.credential = credential;
    this.shareAccess = shareAccess;
    this.direct = direct;
    this.writeErrors = new WriteErrorCursor(state.writeErrors);
  }

  get inode(): Inode {
    return this.state.inode;
  }

  get fileHandle(): FileHandle {
    return this.state.inode.fileHandle;
  }

  get writable(): boolean {
    return (this.shareAccess & ShareAccess.WRITE) !== 0;
  }

  /** A request on this file shows that the kernel has finished the open, and dropped the pages it was told to. */
  noteKernelUse(): void {
    if (this.state.kernelGeneration < this.generation) this.state.kernelGeneration = this.generation;
  }

  checkLocks(): void {
    if (this.lostLocks > 0) throw new ErrnoError('EIO', 'a lock on the file was lost');
  }

  /** In the order of RFC 8881 section 8.2.5. */
  stateid(writing: boolean): Stateid {
    this.checkLocks();
    const { delegation, locks } = this.state;
    if (delegation && (delegation.write || !writing)) return delegation.stateid;
    return locks?.stateidThrough(this) ?? this.openStateid ?? ANONYMOUS_STATEID;
  }
}

export function fileOf(mount: Mount, handle: number): OpenFile {
  const file = mount.files.get(handle);
  if (!file) throw new ErrnoError('EBADF');
  return file;
}

/** For I/O by a user who has no descriptor. The caller has checked their rights, and the server does again. */
export function anonymousTarget(state: FileState, credential: Credential): IoTarget {
  return {
    fileHandle: state.inode.fileHandle,
    credential,
    stateid: (writing: boolean): Stateid =>
      state.delegation && (state.delegation.write || !writing) ? state.delegation.stateid : ANONYMOUS_STATEID,
  };
}
