// Before the kernel refuses a user, it asks for the attributes once more. That request looks like any stat, and
// the cache's answer could refuse someone whom another client has just let in. So it goes to the server.
import { hasErrno } from '../../base/errors.ts';
import { aclOfMode, bitsFor } from '../acls/posix-acl.ts';
import { cachedRights } from '../attributes/access.ts';
import { cachedAcl } from '../attributes/acl-cache.ts';
import type { Caches } from '../attributes/caches.ts';
import { revalidate } from '../attributes/revalidate.ts';
import { freshFor, isDelegated } from '../attributes/trust.ts';
import type { Caller, Stat } from '../file-system.ts';
import type { Inode } from '../inodes/inode.ts';
import { accessAclValue, isTrivial } from './kernel-acl.ts';

/** Nearly every open is followed by an fstat, which must not cost a call of its own. */
const OPEN_VOUCHES_FOR = 1000;

/** Whether there is anything that the kernel would refuse this caller. */
export function mayBeRefused(caches: Caches, caller: Caller, inode: Inode): boolean {
  if (caller.uid === 0 || inode.nlink === 0) return false;
  const recent = caches.clock.now() - inode.freshness.checkedAt < OPEN_VOUCHES_FOR;
  for (const file of inode.state?.opens ?? []) {
    if (file.credential.uid === caller.uid && (recent || file.writable)) return false;
  }
  const wanted = inode.isDirectory || inode.permissions & 0o111 ? 7 : 6;
  if (caller.uid === inode.uid) return (wanted & ~(inode.permissions >> 6)) !== 0;
  if (!isTrivial(cachedAcl(caches, inode)?.access, inode)) return true;
  return (wanted & ~bitsFor(aclOfMode(inode.permissions), inode, caller.credential())) !== 0;
}

/** Runs `getattr` once the cache holds what the server says now. */
export async function getattrBeforeRefusal(
  caches: Caches,
  caller: Caller,
  inode: Inode,
  getattr: () => Stat | Promise<Stat>,
): Promise<Stat> {
  const credential = caller.credential();
  const { permissions, uid, gid } = inode;
  const shownAcl = (): string | undefined =>
    accessAclValue(
      caches,
      inode,
      cachedAcl(caches, inode) ?? { access: undefined, default: undefined },
    )?.toString('hex');
  const before = shownAcl();
  const vouched = isDelegated(inode) && cachedRights(caches, inode, credential) !== undefined;
  if (!vouched && freshFor(caches, inode) > 0) {
    await revalidate(caches, inode, credential).catch((error: unknown) => {
      if (!hasErrno(error, 'ESTALE')) throw error;
    });
  }
  const stat = await getattr();
  if (permissions !== inode.permissions || uid !== inode.uid || gid !== inode.gid)
    caches.kernel.postponeRefresh(inode);
  // Another process may have fetched the old ACL meanwhile. Dropping it voids this reply, which brings no new mode.
  else if (shownAcl() !== before) caches.kernel.dropAttributes(inode);
  return stat;
}
