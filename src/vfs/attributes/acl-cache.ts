// Each inode's ACL, which the kernel asks for before it admits anyone but the owner.
// It is piggybacked on lookups, listings and attribute checks, so that this seldom costs a call.
import type { Credential } from '../../base/credential.ts';
import { type Attributes, attributeMask, hasAttribute } from '../../protocol/attributes.ts';
import { optional, type Request } from '../../protocol/operation.ts';
import { GETATTR, PUTFH } from '../../protocol/operations/names.ts';
import type { Ace } from '../../protocol/types.ts';
import type { MappedAcl } from '../acls/acl-table.ts';
import { type Mount, type Stamp, stamp } from '../calls/mount.ts';
import type { Inode } from '../inodes/inode.ts';
import { outdateKernelRights } from '../rights/kernel-attributes.ts';
import { ASK_ACCESS } from '../server/common-requests.ts';
import { rememberAccess } from './access.ts';
import { noticingStale } from './attribute-cache.ts';

export interface CachedAcl extends Stamp {
  readonly acl: WeakRef<MappedAcl>;
  readonly change: bigint | undefined;
}

const THEN_ACL = optional(GETATTR(attributeMask('acl')));
const NO_ACL: MappedAcl = { access: undefined, default: undefined };
/** Linux's limit on an extended attribute, and so on an ACL. */
const ROOM = { resultsLimit: 65536 + 1024 };

/** Only the root's file system has told us what it supports. */
export function mayHaveAcl(mount: Mount, inode: Inode): boolean {
  return !inode.onRootSystem || hasAttribute(mount.export.supported, 'acl');
}

export function wantsAcls(mount: Mount, inode: Inode): boolean {
  return mount.permissions.checker === 'kernel' && mayHaveAcl(mount, inode);
}

/** To end a COMPOUND on `inode` or a child of it. RDMA would have to register room for the largest ACL each time. */
export function thenAcl(mount: Mount, inode: Inode): Request<Attributes | undefined>[] {
  return wantsAcls(mount, inode) && mount.settings.transport !== 'rdma' ? [THEN_ACL] : [];
}

/** Call it after applying the attributes of the same reply. `result` answers a request for the ACL. */
export function rememberAcl(mount: Mount, inode: Inode, result: Attributes | undefined, sent: Stamp): void {
  if (!result || sent.order < inode.changedAt || sent.order < inode.rightsChangedAt) return;
  const acl = mount.acls.intern(result.acl ?? []);
  if (inode.acl && inode.acl.acl !== acl) outdateKernelRights(mount, inode);
  inode.acl = { acl, change: inode.change, order: sent.order, time: sent.time };
}

/** The old one stays, to show whether the next one differs. */
export function doubtAcl(inode: Inode): void {
  if (inode.acl) inode.acl = { ...inode.acl, order: -1 };
}

export function cachedAcl(mount: Mount, inode: Inode): MappedAcl | undefined {
  if (!mayHaveAcl(mount, inode)) return NO_ACL;
  const cached = inode.acl;
  if (!cached || cached.order < inode.rightsChangedAt) return undefined;
  // A change of ours since then may hide another client's.
  const longest = inode.isDirectory ? mount.settings.acdirmax : mount.settings.acregmax;
  return cached.change === inode.change || mount.clock.now() - cached.time < longest
    ? cached.acl.deref()
    : undefined;
}

/** `undefined` if this user may not read it. It brings the rights of the user too. */
export async function fetchAcl(
  mount: Mount,
  credential: Credential,
  inode: Inode,
): Promise<readonly Ace[] | undefined> {
  const sent = stamp(mount);
  const call = mount.client.send(credential, [PUTFH(inode.fileHandle), ASK_ACCESS, THEN_ACL], ROOM);
  const [, access, result] = await noticingStale(mount, inode, call);
  rememberAccess(inode, credential, access, sent);
  rememberAcl(mount, inode, result, sent);
  return result && (result.acl ?? []);
}
