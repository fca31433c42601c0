// What may not be trusted once the machine has slept, or the lease may have run out (RFC 8881 section 8.3).
import type { CompoundSender } from '../../client/compound-sender.ts';
import type { Caches } from '../attributes/caches.ts';
import type { FileSystem } from '../file-system.ts';
import type { OpenFile } from '../inodes/inode.ts';

/** One call finds that state is gone, and the next waits for the recovery. Some servers never stop saying so. */
const MOST_RENEWALS = 3;

/** The kernel's timeouts stood still during the sleep, so it must ask again for all that it was told to keep. */
export function afterSleep(caches: Caches, client: CompoundSender, slept: number): void {
  const lapsed = !client.leaseValid;
  for (const inode of caches.inodes.all()) {
    if (inode.lookups === 0) continue;
    caches.kernel.dropAttributes(inode);
    if (inode.isDirectory) caches.kernel.names.dropAll(inode, false);
    const { state } = inode;
    const holds = state?.opens.size && (state.delegation || state.locks?.holders.size);
    if (holds && !inode.server.client.leaseValid) caches.kernel.outdatePages(inode);
  }
  const lease = lapsed ? '; locks and delegations are not trusted until the server answers' : '';
  caches.log.info(`the machine slept for ${Math.round(slept / 1000)} s${lease}`);
}

/**
 * Makes I/O on a locked file wait for the server while the lease is in doubt, since another client may
 * have the lock by now. The cache would answer without a word.
 */
export function confirmingLocks(files: ReadonlyMap<number, OpenFile>, calls: FileSystem): FileSystem {
  const { getattr, read, write } = calls;
  const inDoubt = (handle = 0): boolean => {
    const state = files.get(handle)?.state;
    return Boolean(state?.locks?.holders.size) && !state?.inode.server.client.leaseValid;
  };
  const confirm = (handle = 0): Promise<void> =>
    confirmLease((files.get(handle) as OpenFile).inode.server.client);
  // With a handle, the kernel asks whether its pages may serve a read.
  calls.getattr = (caller, node, handle) =>
    inDoubt(handle)
      ? confirm(handle).then(() => getattr(caller, node, handle))
      : getattr(caller, node, handle);
  calls.read = (handle, offset, length, flags, deliver) =>
    inDoubt(handle)
      ? confirm(handle).then(() => read(handle, offset, length, flags, deliver))
      : read(handle, offset, length, flags, deliver);
  // A mapped page, which comes without flags, was stored long ago. The server judges it when it is flushed.
  calls.write = (handle, offset, data, flags, thread) =>
    flags !== 0 && inDoubt(handle)
      ? confirm(handle).then(() => write(handle, offset, data, flags, thread))
      : write(handle, offset, data, flags, thread);
  return calls;
}

/** Resolves when the server has been heard, and each lock that it dropped is marked as lost. */
async function confirmLease(client: CompoundSender): Promise<void> {
  for (let sent = 0; sent < MOST_RENEWALS && !client.leaseValid; sent++)
    await client.send(client.machine, []);
}
