// Whether the mode alone decides the kernel's check of a user, so that passing it proves something.
import { aclOfMode, bitsFor } from '../acls/posix-acl.ts';
import { bitsOfRights } from '../attributes/access.ts';
import type { CheckedMode } from '../file-system.ts';
import type { Inode } from '../inodes/inode.ts';
import { isTrivial } from './kernel-acl.ts';

export function checkedMode(inode: Inode | undefined, uid: number): CheckedMode | undefined {
  if (!inode || inode.kernelRightsOutdated) return undefined;
  if (inode.uid === uid) return inode;
  if (inode.volume.info.mayHaveAcls) {
    const acl = inode.acl?.acl.deref();
    if (!acl || !isTrivial(acl.access, inode)) return undefined;
  }
  // The kernel's ACL also names the users to whom the server grants more than the mode does.
  const ofMode = aclOfMode(inode.permissions);
  const admitted = inode.grants?.some(
    ({ user, rights }) =>
      user.uid === uid && bitsOfRights(rights, inode.isDirectory) & ~bitsFor(ofMode, inode, user),
  );
  return admitted ? undefined : inode;
}
