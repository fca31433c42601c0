// The POSIX ACLs that the kernel checks, and that getfacl, setfacl and cp see.
import type { Credential } from '../../base/credential.ts';
import { ErrnoError } from '../../base/errors.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import { type AclKind, hasHiddenEntries, toPosix, withPosix } from '../acls/acl-mapping.ts';
import type { MappedAcl } from '../acls/acl-table.ts';
import {
  aclOfMode,
  bitsFor,
  encodePosixAcl,
  groupClassBits,
  namedEntries,
  type PosixAcl,
} from '../acls/posix-acl.ts';
import { bitsOfRights } from '../attributes/access.ts';
import { cachedAcl, fetchAcl } from '../attributes/acl-cache.ts';
import type { Caches } from '../attributes/caches.ts';
import { setAcl } from '../calls/xattrs.ts';
import type { Caller, Soon } from '../file-system.ts';
import type { Inode } from '../inodes/inode.ts';

/** The kernel has one page for an ACL. This leaves room for the users whom ACCESS has admitted. */
const MOST_NAMED_ENTRIES = 480;
/** Under `noac` too, an answer to ACCESS must last until the kernel has asked for the ACL. */
const SHORTEST_GRANT = 1000;

/** Whether the mode says all that the ACL does. */
export function isTrivial(acl: PosixAcl | undefined, { permissions }: Inode): boolean {
  return !acl || (namedEntries(acl) === 0 && ((acl.group << 3) | acl.other) === (permissions & 0o77));
}

/** Adds the users to whom the server grants more than `acl` does, as through groups that only it knows. */
function withAdmitted(caches: Caches, inode: Inode, acl: PosixAcl): PosixAcl {
  const since = caches.clock.now() - Math.max(caches.settings.acdirmax, SHORTEST_GRANT);
  let users: Map<number, number> | undefined;
  for (const { user, rights, time } of inode.grants ?? []) {
    // An old grant does no harm to a regular file, whose opens the daemon checks.
    if (user.uid === 0 || user.uid === inode.uid || (time < since && !inode.isRegular)) continue;
    const bits = bitsOfRights(rights, inode.isDirectory);
    if ((bits & ~bitsFor(acl, inode, user)) === 0) continue;
    users ??= new Map(acl.users);
    users.set(user.uid, bits | (users.get(user.uid) ?? 0));
  }
  return users ? { ...acl, users } : acl;
}

/** `undefined` where the mode tells all. An ACL that is unknown or too long admits only those whom ACCESS has. */
export function accessAclValue(
  caches: Caches,
  inode: Inode,
  mapped: MappedAcl | undefined,
): Buffer | undefined {
  const { permissions } = inode;
  const real = mapped && (mapped.access ?? aclOfMode(permissions));
  const usable = real && namedEntries(real) <= MOST_NAMED_ENTRIES ? real : aclOfMode(0);
  const acl = withAdmitted(caches, inode, usable);
  if (isTrivial(acl, inode)) return undefined;
  return encodePosixAcl(
    { ...acl, owner: (permissions >> 6) & 7 },
    groupClassBits(acl) | ((permissions >> 3) & 7),
  );
}

export function getPosixAcl(caches: Caches, caller: Caller, inode: Inode, kind: AclKind): Soon<Buffer> {
  const answer = (mapped: MappedAcl | undefined): Buffer => {
    const value =
      kind === 'access'
        ? accessAclValue(caches, inode, mapped)
        : mapped?.default && encodePosixAcl(mapped.default, groupClassBits(mapped.default));
    if (!value) throw new ErrnoError('ENODATA');
    return value;
  };
  const cached = cachedAcl(caches, inode);
  if (cached) return answer(cached);
  return fetchAcl(caches, caller.credential(), inode).then((aces) =>
    answer(aces && caches.acls.intern(aces).deref()),
  );
}

/** Without `acl`, removes it. */
export async function setPosixAcl(
  caches: Caches,
  credential: Credential,
  inode: Inode,
  kind: AclKind,
  acl: PosixAcl | undefined,
): Promise<void> {
  if (!inode.volume.info.mayHaveAcls) throw new ErrnoError('ENOTSUP');
  // cp sets a mode this way. After ENOTSUP it uses chmod, which is cheaper and keeps inherited entries.
  const onlyMode = kind === 'access' && acl !== undefined && namedEntries(acl) === 0;
  if (onlyMode && isTrivial(cachedAcl(caches, inode)?.access, inode)) throw new ErrnoError('ENOTSUP');

  const aces = await fetchAcl(caches, credential, inode);
  if (!aces) throw new ErrnoError('EACCES');
  const present = toPosix(aces, kind, inode.server.owners);
  // setfacl writes back what it was shown, and would drop the rest.
  const shownInPart =
    hasHiddenEntries(aces, inode.server.owners) || (present && namedEntries(present) > MOST_NAMED_ENTRIES);
  if (aces.length === 0 || shownInPart) throw new ErrnoError('ENOTSUP');
  const removesDefault = kind === 'default' && !acl;
  if (removesDefault && !present) return;
  const wanted = acl ?? (kind === 'access' ? aclOfMode(inode.permissions) : undefined);
  const send = (): Promise<void> =>
    setAcl(caches, credential, inode, withPosix(aces, kind, wanted, inode.isDirectory, inode.server.owners));
  await send().catch((error: unknown) => {
    if (!hasStatus(error, Status.BADOWNER) || !inode.server.owners.switchToNames()) throw error;
    return send();
  });
  // knfsd reports success, and keeps a default ACL when it is given none. setfacl would ignore ENOTSUP.
  if (removesDefault && toPosix((await fetchAcl(caches, credential, inode)) ?? [], kind, inode.server.owners))
    throw new ErrnoError('EPERM');
}
