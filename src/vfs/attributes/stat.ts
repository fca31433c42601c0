import type { Stat } from '../file-system.ts';
import type { Inode } from '../inodes/inode.ts';
import type { Caches } from './caches.ts';
import { freshFor } from './trust.ts';

/** `forKernel` is for a reply that the kernel wants for itself, and shows to no program. */
export function statOf(caches: Caches, inode: Inode, forKernel = false): Stat {
  caches.kernel.attributesOffered(inode);
  const { state } = inode;
  let { atime, mtime, ctime, spaceUsed } = inode;
  // The server's times hold the verifier of an exclusive create until we have set them.
  if (state?.timesOwed) atime = mtime = ctime;
  // Setting them is no change that a program made.
  else if (state?.timesShown?.ctimeAfter === ctime) ctime = state.timesShown.time;
  const unflushed = state?.data.unflushed;
  if (unflushed) {
    const writtenAt = BigInt(state.writtenAt) * 1_000_000n;
    mtime = ctime = writtenAt > ctime ? writtenAt : ctime;
    // Programs take a file with too few blocks for sparse, and one with none for all holes.
    if (spaceUsed < inode.size) spaceUsed = inode.size;
  }
  const kept = forKernel ? caches.kernel.mtimeThatKeepsPages(inode) : undefined;
  const withheld = kept !== undefined && kept !== mtime;
  if (withheld) mtime = kept;
  else caches.kernel.mtimeOffered(inode, mtime);
  return {
    ino: inode.ino,
    mode: inode.format | inode.permissions,
    nlink: inode.removal === 'gone' ? 0 : Math.max(0, inode.nlink - (state?.sillyNames.length ?? 0)),
    uid: inode.uid,
    gid: inode.gid,
    rdev: inode.rdev,
    size: inode.shownSize,
    blocks: (spaceUsed + 511n) >> 9n,
    blksize: inode.isRegular ? inode.volume.info.wsize : 32768,
    atime,
    mtime,
    ctime,
    btime: inode.btime,
    validFor: unflushed || withheld || state?.timesOwed ? 0 : freshFor(caches, inode),
  };
}
