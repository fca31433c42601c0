// Tells the kernel when the mode, owner or ACL that it checks against has changed.
import type { Mount } from '../calls/mount.ts';
import type { Inode } from '../inodes/inode.ts';
import { refreshKernelPages } from '../kernel/kernel-cache.ts';

/** Long enough for the caller to be scheduled and take in its reply, on a busy machine too. */
const REPLY_TAKEN_AFTER = 250;

export function outdateKernelRights(mount: Mount, inode: Inode): void {
  if (mount.permissions.checker !== 'kernel' || inode.kernelRightsOutdated) return;
  if (inode.lookups === 0 && inode !== mount.inodes.root) return;
  inode.kernelRightsOutdated = true;
  // Not at once: a reply may be about to carry the attributes, and the kernel would discard them.
  mount.clock.after(0, () => {
    if (inode.kernelRightsOutdated) mount.kernel.invalidateAttributes(inode.node);
    inode.kernelRightsOutdated = false;
  });
}

/**
 * For a reply that brings a new mode. The invalidation of an open file's pages would void it, and the caller be
 * refused by the old mode. An open or a lock still invalidates at once, and so does the kernel if the mtime moved.
 */
export function postponeInvalidation(mount: Mount, { state }: Inode): void {
  if (!state?.invalidationDue) return;
  state.invalidationDue.cancel();
  state.invalidationDue = mount.clock.after(REPLY_TAKEN_AFTER, () => void refreshKernelPages(mount, state));
}
