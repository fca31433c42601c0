// For how long the cached attributes are believed, and what ends that early.
import type { Credential } from '../../base/credential.ts';
import { hasErrno } from '../../base/errors.ts';
import type { DropReason } from '../../cache/drops.ts';
import type { SendOptions } from '../../client/compound-sender.ts';
import type { Request, Results } from '../../protocol/operation.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import type { Inode } from '../inodes/inode.ts';
import { UNRESOLVED } from '../inodes/name-cache.ts';
import type { Caches } from './caches.ts';

/** Without a backchannel no recall would reach us. */
export function isDelegated(inode: Inode): boolean {
  if (inode.state?.delegation?.phase !== 'held') return false;
  const { client } = inode.server;
  return client.leaseValid && client.hasBackchannel;
}

/** Milliseconds for which the attributes are still trusted. */
export function freshFor(caches: Caches, inode: Inode): number {
  const { freshness } = inode;
  const left = Math.max(0, freshness.checkedAt + freshness.lifetime - caches.clock.now());
  return !freshness.inDoubt && isDelegated(inode) ? Math.max(left, caches.settings.acregmin) : left;
}

/** Forgets the file's clean data here, and soon in the kernel. */
export function dropData(caches: Caches, inode: Inode, reason: DropReason): void {
  const { state } = inode;
  if (!state) return;
  inode.freshness.dataDropped();
  caches.data.drops.because(reason, () => state.data.invalidate());
  caches.kernel.outdatePages(inode);
}

/** The name no longer leads to this inode. The kernel walks the path again after ESTALE, and must reach the server. */
export function lostItsName(caches: Caches, inode: Inode): void {
  for (const each of inode.lineage()) each.freshness.expire();
  if (inode.parent && inode.name !== undefined) {
    caches.names.set(inode.parent, inode.name, UNRESOLVED);
    caches.names.edited(inode.parent);
  }
  inode.name = undefined;
}

/** Passes a call's outcome on, and acts on ESTALE. */
export async function noticingStale<T>(caches: Caches, inode: Inode, call: Promise<T>): Promise<T> {
  try {
    return await call;
  } catch (error) {
    if (!hasErrno(error, 'ESTALE')) throw error;
    lostItsName(caches, inode);
    // The file may live on under another handle, which must no longer lead to this one.
    caches.inodes.twins.doubt(inode);
    throw error;
  }
}

/** Sends requests about one inode, and acts on ESTALE. The results start with that of a PUTFH. */
export function sendAbout<const T extends readonly Request[]>(
  caches: Caches,
  inode: Inode,
  credential: Credential,
  requests: T,
  options?: SendOptions,
): Promise<Results<[Request, ...T]>> {
  const call = inode.server.client.send(credential, [PUTFH(inode.fileHandle), ...requests], options);
  return noticingStale(caches, inode, call);
}
