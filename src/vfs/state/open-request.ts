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
import type { FileState, OpenFile } from '../inodes/inode.ts';
import type { OpenOwner } from '../server/open-owners.ts';
import type { ServerState } from '../server/server-state.ts';
import type { OpenForm } from '../server/volume.ts';

export type OpenResult = ResultOf<typeof OPEN>;

/** Sequence number 0 means the newest (RFC 8881 section 8.2.2). No two opens share a stateid, so it is always right. */
export function newest(stateid: Stateid): Stateid {
  return { seqid: 0, other: stateid.other };
}

export function shareAccessOf(flags: number): number {
  if (flags & constants.O_RDWR) return ShareAccess.BOTH;
  return flags & constants.O_WRONLY ? ShareAccess.WRITE : ShareAccess.READ;
}

/** The owner to open the file under again. */
export function ownerOf(file: OpenFile): OpenOwner {
  const { openOwners } = file.inode.server;
  if (!file.owner || !openOwners.holds(file.owner)) file.owner = openOwners.take(file.inode, file.credential);
  return file.owner;
}

/** The server has opened the file under its owner. */
export function noteOpen(file: OpenFile, stateid: Stateid): void {
  file.onServer = newest(stateid);
  if (file.owner) file.inode.server.openOwners.opened(file.owner, stateid);
}

export function wishOf(lacking: ReadonlySet<OpenForm>, wantsDelegation: boolean): number {
  return wantsDelegation || lacking.has('WANT_NO_DELEG') ? Want.NO_PREFERENCE : Want.NO_DELEG;
}

export function openRequest(
  { client }: ServerState<FileState>,
  owner: ByteString,
  shareAccess: number,
  claim: OpenClaim,
  wish: number,
  how?: CreateHow,
): Request<OpenResult> {
  // Wishes go only with the claims of a new open; servers refuse them with some of the others.
  const isNew = claim.kind === 'null' || claim.kind === 'fh';
  return OPEN({
    seqid: 0,
    shareAccess: shareAccess | (isNew ? wish : Want.NO_PREFERENCE),
    shareDeny: ShareDeny.NONE,
    owner: { clientid: client.clientid, owner },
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
      state.delegationFor(credential, writing)?.stateid ?? ANONYMOUS_STATEID,
  };
}
