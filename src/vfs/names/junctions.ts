// The directory that stands where a server has a referral. It keeps its node and its inode number when it is entered.
import { constants } from 'node:fs';
import type { ByteString } from '../../base/byte-string.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { FileHandle } from '../../protocol/types.ts';
import type { Caches } from '../attributes/caches.ts';
import type { Inode } from '../inodes/inode.ts';
import { junctionNumber } from '../inodes/inode-numbers.ts';
import { NO_HANDLE } from '../inodes/junction-table.ts';

/** As Linux's client shows a referral that it has not mounted. */
export const SHOWN_BEFORE_ENTRY = { mode: constants.S_IFDIR | 0o555, nlink: 2, validFor: 0 } as const;

function unentered(inode: Inode): Inode {
  return Object.assign(inode, {
    permissions: SHOWN_BEFORE_ENTRY.mode & 0o777,
    nlink: SHOWN_BEFORE_ENTRY.nlink,
  });
}

/** For a name that the server has answered with NFS4ERR_MOVED. */
export function junctionIn(caches: Caches, directory: Inode, name: ByteString): Inode {
  const { inodes } = caches;
  const ino = junctionNumber(directory.ino, name);
  const known = inodes.junctions.withNumber(ino);
  if (!known) return unentered(inodes.addJunction(directory.volume, ino));
  // The directory that it led to has gone stale, so the referral is followed afresh.
  const isStale = known.name === undefined && inodes.junctions.isEntered(known);
  return isStale ? unentered(replaceJunction(caches, known, directory.volume, NO_HANDLE)) : known;
}

/** The kernel keeps the node, so it must forget what it knew of the names in it. */
export function replaceJunction(
  caches: Caches,
  junction: Inode,
  volume: Inode['volume'],
  fileHandle: FileHandle,
): Inode {
  caches.names.evicted(junction);
  caches.kernel.names.dropAll(junction, true);
  caches.kernel.dropAttributes(junction);
  return caches.inodes.replace(junction, volume, fileHandle);
}

/** As for a mount point. */
export function refuseJunction({ inodes }: Caches, inode: Inode | undefined): void {
  if (inode && inodes.junctions.at(inode.node)) throw new ErrnoError('EBUSY');
}
