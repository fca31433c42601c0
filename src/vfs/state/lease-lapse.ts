// What may not be trusted once the machine has slept, or the lease may have run out (RFC 8881 section 8.3).
import { invalidateNames } from '../attributes/attribute-cache.ts';
import type { Mount } from '../calls/mount.ts';
import type { FileSystem } from '../file-system.ts';
import { outdateKernelPages } from '../kernel/kernel-cache.ts';

/** One call finds that state is gone, and the next waits for the recovery. Some servers never stop saying so. */
const MOST_RENEWALS = 3;

/** The kernel's timeouts stood still during the sleep, so it must ask again for all that it was told to keep. */
export function afterSleep(mount: Mount, slept: number): void {
  const lapsed = !mount.client.leaseValid;
  for (const inode of mount.inodes.all()) {
    if (inode.lookups === 0) continue;
    mount.kernel.invalidateAttributes(inode.node);
    if (inode.isDirectory) invalidateNames(mount, inode, false);
    const { state } = inode;
    if (lapsed && state?.opens.size && (state.delegation || state.locks?.holders.size))
      outdateKernelPages(mount, state);
  }
  const lease = lapsed ? '; locks and delegations are not trusted until the server answers' : '';
  mount.log.info(`the machine slept for ${Math.round(slept / 1000)} s${lease}`);
}

/**
 * Makes I/O on a locked file wait for the server while the lease is in doubt, since another client may
 * have the lock by now. The cache would answer without a word.
 */
export function confirmingLocks(mount: Mount, calls: FileSystem): FileSystem {
  const { getattr, read, write } = calls;
  const inDoubt = (handle: number | undefined): boolean =>
    Boolean(mount.files.get(handle ?? 0)?.state.locks?.holders.size) && !mount.client.leaseValid;
  // With a handle, the kernel asks whether its pages may serve a read.
  calls.getattr = (caller, node, handle) =>
    inDoubt(handle)
      ? confirmLease(mount).then(() => getattr(caller, node, handle))
      : getattr(caller, node, handle);
  calls.read = (handle, offset, length, flags, deliver) =>
    inDoubt(handle)
      ? confirmLease(mount).then(() => read(handle, offset, length, flags, deliver))
      : read(handle, offset, length, flags, deliver);
  // A mapped page, which comes without flags, was stored long ago. The server judges it when it is flushed.
  calls.write = (handle, offset, data, flags) =>
    flags !== 0 && inDoubt(handle)
      ? confirmLease(mount).then(() => write(handle, offset, data, flags))
      : write(handle, offset, data, flags);
  return calls;
}

/** Resolves when the server has been heard, and each lock that it dropped is marked as lost. */
async function confirmLease({ client }: Mount): Promise<void> {
  for (let sent = 0; sent < MOST_RENEWALS && !client.leaseValid; sent++)
    await client.send(client.machine, []);
}
