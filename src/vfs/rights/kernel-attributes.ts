// Tells the kernel when the mode, owner or ACL that it checks against has changed.
import type { Mount } from '../context.ts';
import type { Inode } from '../inode.ts';

/** A regular file needs none of this: the daemon checks each open. */
export function outdateKernelRights(mount: Mount, inode: Inode): void {
  if (mount.permissions.checker !== 'kernel' || inode.isRegular || inode.kernelRightsOutdated) return;
  if (inode.lookups === 0 && inode !== mount.inodes.root) return;
  inode.kernelRightsOutdated = true;
  // Not at once: a reply may be about to carry the attributes, and the kernel would discard them.
  mount.clock.after(0, () => {
    if (inode.kernelRightsOutdated) mount.kernel.invalidateAttributes(inode.node);
    inode.kernelRightsOutdated = false;
  });
}
