// Each inode's ACL, which the kernel asks for before it admits anyone but the owner.
// It is piggybacked on lookups, listings and attribute checks, so that this seldom costs a call.
import type { Credential } from '../../base/credential.ts';
import { type Attributes, attributeMask } from '../../protocol/attributes.ts';
import { optional, type Request } from '../../protocol/operation.ts';
import { GETATTR } from '../../protocol/operations/names.ts';
import type { Ace } from '../../protocol/types.ts';
import type { MappedAcl } from '../acls/acl-table.ts';
import { type Stamp, stamp } from '../inodes/freshness.ts';
import type { Inode } from '../inodes/inode.ts';
import { ASK_ACCESS } from '../server/common-requests.ts';
import { rememberAccess } from './access.ts';
import type { Caches } from './caches.ts';
import { sendAbout } from './trust.ts';

const THEN_ACL = optional(GETATTR(attributeMask('acl')));
const NO_ACL: MappedAcl = { access: undefined, default: undefined };
/** Linux's limit on an extended attribute, and so on an ACL. */
const ROOM = { resultsLimit: 65536 + 1024 };

export function wantsAcls(caches: Caches, inode: Inode): boolean {
  return caches.permissions.checker === 'kernel' && inode.volume.info.mayHaveAcls;
}

/** To end a COMPOUND on `inode` or a child of it. RDMA would have to register room for the largest ACL each time. */
export function thenAcl(caches: Caches, inode: Inode): Request<Attributes | undefined>[] {
  return wantsAcls(caches, inode) && caches.settings.transport !== 'rdma' ? [THEN_ACL] : [];
}

/** Call it after applying the attributes of the same reply. `result` answers a request for the ACL. */
export function rememberAcl(caches: Caches, inode: Inode, result: Attributes | undefined, sent: Stamp): void {
  if (!result || !inode.volume.info.mayHaveAcls) return;
  if (inode.freshness.overtook(sent) || inode.freshness.rightsOvertook(sent)) return;
  const acl = caches.acls.intern(result.acl ?? []);
  if (inode.acl && inode.acl.acl !== acl && caches.permissions.checker === 'kernel')
    caches.kernel.outdateRights(inode);
  inode.acl = { acl, change: inode.change, order: sent.order, time: sent.time };
}

/** The old one stays, to show whether the next one differs. */
export function doubtAcl(inode: Inode): void {
  if (inode.acl) inode.acl = { ...inode.acl, order: -1 };
}

export function cachedAcl(caches: Caches, inode: Inode): MappedAcl | undefined {
  if (!inode.volume.info.mayHaveAcls) return NO_ACL;
  const cached = inode.acl;
  if (!cached || inode.freshness.rightsOvertook(cached)) return undefined;
  // A change of ours since then may hide another client's.
  const longest = inode.isDirectory ? caches.settings.acdirmax : caches.settings.acregmax;
  return cached.change === inode.change || caches.clock.now() - cached.time < longest
    ? cached.acl.deref()
    : undefined;
}

/** `undefined` if this user may not read it. It brings the rights of the user too. */
export async function fetchAcl(
  caches: Caches,
  credential: Credential,
  inode: Inode,
): Promise<readonly Ace[] | undefined> {
  const sent = stamp(caches.clock);
  const [, access, result] = await sendAbout(caches, inode, credential, [ASK_ACCESS, THEN_ACL], ROOM);
  rememberAccess(inode, credential, access, sent);
  rememberAcl(caches, inode, result, sent);
  return result && (result.acl ?? []);
}
