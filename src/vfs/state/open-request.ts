import { constants } from 'node:fs';
import type { ByteString } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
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
import { ANONYMOUS_STATEID, type Stateid } from '../../protocol/types.ts';
import type { FileState } from '../inodes/inode.ts';
import type { ServerState } from '../server/server-state.ts';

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
  { client }: ServerState<FileState>,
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
    owner: { clientid: client.clientid, owner: openOwner(handle) },
    how: how ? { kind: 'create', how } : { kind: 'noCreate' },
    claim,
  });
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
