// Decides which attributes to believe and for how long, and drops what a change has outdated.
import type { Credential } from '../../base/credential.ts';
import { hasErrno } from '../../base/errors.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { type Mount, type Stamp, stamp } from '../calls/mount.ts';
import type { Stat } from '../file-system.ts';
import { type Inode, NO_DEVICE, SET_ID_BITS } from '../inodes/inode.ts';
import { UNRESOLVED } from '../inodes/name-cache.ts';
import { dropData, takeSize } from '../kernel/kernel-cache.ts';
import { outdateKernelRights } from '../rights/kernel-attributes.ts';
import { ASK_ATTRIBUTES, THEN_ACCESS } from '../server/common-requests.ts';
import { rememberAccess } from './access.ts';
import { doubtAcl, rememberAcl, thenAcl } from './acl-cache.ts';

export function isDelegated(mount: Mount, inode: Inode): boolean {
  return inode.state?.delegation?.phase === 'held' && mount.client.leaseValid;
}

/** Milliseconds for which the attributes are still trusted. */
export function freshFor(mount: Mount, inode: Inode): number {
  const left = Math.max(0, inode.checkedAt + inode.lifetime - mount.clock.now());
  return inode.checkedAt > -Infinity && isDelegated(mount, inode)
    ? Math.max(left, mount.settings.acregmin)
    : left;
}

export function everyoneMaySearch(directory: Inode): boolean {
  return (directory.permissions & 0o111) === 0o111;
}

/** Takes in attributes from a call sent at `sent`. With `own`, that call changed the inode. */
export function applyAttributes(
  mount: Mount,
  inode: Inode,
  attributes: Attributes,
  sent: Stamp,
  own = false,
): void {
  const { change = 0n, size = 0n } = attributes;
  const first = inode.change === undefined;
  // Of two calls that overlapped, only the change attribute can say which saw the later state.
  if (sent.order < inode.settledAt && change < (inode.change ?? 0n)) return;
  const { state } = inode;
  const overtaken = sent.order < inode.changedAt;
  const writing = state !== undefined && (overtaken || state.changing > 0 || state.data.unflushed);
  const moved = !first && (change !== inode.change || (inode.isRegular && !writing && size !== inode.size));
  const foreign = moved && !own && !(state && (state.changing > 0 || state.changeExpected));

  const { permissions, uid, gid } = inode;
  const wasOpenToAll = everyoneMaySearch(inode);
  copyAttributes(mount, inode, attributes);
  inode.change = change;
  if (inode.removal === 'presumed' && !overtaken && inode.nlink > 0) inode.removal = undefined;
  // The server does not have all our data yet. A reply that no write overtook can still show a truncate.
  const ours = !writing ? 0n : overtaken || state.writtenEnd > inode.size ? inode.size : state.writtenEnd;
  takeSize(mount, inode, size > ours ? size : ours);
  inode.settledAt = ++mount.serial;
  if (own) inode.changedAt = inode.settledAt;
  if (state && !overtaken && state.changing === 0) state.changeExpected = false;

  const { acregmin, acregmax, acdirmin, acdirmax } = mount.settings;
  const [least, most] = inode.isDirectory ? [acdirmin, acdirmax] : [acregmin, acregmax];
  if (first || moved || own) inode.lifetime = least;
  else if (sent.time >= inode.checkedAt + inode.lifetime) inode.lifetime = Math.min(inode.lifetime * 2, most);
  if (!overtaken) inode.checkedAt = Math.max(inode.checkedAt, sent.time);

  const modeOrOwnerChanged = permissions !== inode.permissions || uid !== inode.uid || gid !== inode.gid;
  if (modeOrOwnerChanged && !first) outdateKernelRights(mount, inode);
  if (foreign || modeOrOwnerChanged) {
    inode.grants = undefined;
    inode.rightsChangedAt = Math.max(inode.rightsChangedAt, sent.order);
  }
  // After a write the kernel asks again for the size and the times, but not for the mode.
  if (inode.isRegular && permissions & ~inode.permissions & SET_ID_BITS)
    mount.kernel.invalidateAttributes(inode.node);
  if (foreign) changedElsewhere(mount, inode);
  if (inode.isDirectory && wasOpenToAll && !everyoneMaySearch(inode)) invalidateNames(mount, inode, true);
}

function copyAttributes(mount: Mount, inode: Inode, attributes: Attributes): void {
  const { rawdev } = attributes;
  inode.permissions = (attributes.mode ?? (inode.isDirectory ? 0o755 : 0o644)) & 0o7777;
  inode.nlink = attributes.numlinks ?? 1;
  inode.uid = mount.owners.idOf('user', attributes.owner);
  inode.gid = mount.owners.idOf('group', attributes.ownerGroup);
  inode.rdev = rawdev && (rawdev.major || rawdev.minor) ? rawdev : NO_DEVICE;
  inode.spaceUsed = attributes.spaceUsed ?? attributes.size ?? 0n;
  inode.mtime = attributes.timeModify ?? 0n;
  inode.atime = attributes.timeAccess ?? inode.mtime;
  inode.ctime = attributes.timeMetadata ?? inode.mtime;
  // A server whose disk keeps no birth time may say 0.
  inode.btime = attributes.timeCreate || undefined;
}

/** After a call that changed the inode. `attributes` are those that followed the change, if any came. */
export function applyOwnChange(
  mount: Mount,
  inode: Inode,
  attributes: Attributes | undefined,
  sent: Stamp,
): void {
  noteOwnChange(inode);
  if (attributes) applyAttributes(mount, inode, attributes, sent, inode.isRegular);
  else expire(mount, inode);
}

/** Our change moves the change attribute, and so hides any that another client made around it. */
export function noteOwnChange(inode: Inode): void {
  if (!inode.state || inode.state.delegation?.write) return;
  inode.state.unverified = true;
  inode.nameInDoubt = true;
}

export function changedElsewhere(mount: Mount, inode: Inode): void {
  inode.nameInDoubt = true;
  inode.grants = undefined;
  doubtAcl(inode);
  inode.linkText = undefined;
  dropData(mount, inode);
  if (!inode.isDirectory) return;
  mount.names.clear(inode);
  // Before Linux 6.2, invalidating a directory's name detaches it from under the processes in it.
  invalidateNames(mount, inode, false);
}

export function invalidateNames(mount: Mount, directory: Inode, withDirectories: boolean): void {
  for (const name of mount.names.takeKept(directory, withDirectories))
    void mount.kernel.invalidateName(directory.node, name);
}

/** The next use of the attributes asks the server. */
export function expire(mount: Mount, inode: Inode): void {
  inode.checkedAt = -Infinity;
  inode.changedAt = ++mount.serial;
}

/** The name no longer leads to this inode. The kernel walks the path again after ESTALE, and must reach the server. */
export function lostItsName(mount: Mount, inode: Inode): void {
  for (const each of inode.lineage()) expire(mount, each);
  if (inode.parent && inode.name !== undefined) {
    mount.names.set(inode.parent, inode.name, UNRESOLVED);
    mount.names.edited(inode.parent);
  }
  inode.name = undefined;
}

/** Passes a call's outcome on, and acts on ESTALE. */
export async function noticingStale<T>(mount: Mount, inode: Inode, call: Promise<T>): Promise<T> {
  try {
    return await call;
  } catch (error) {
    if (hasErrno(error, 'ESTALE')) lostItsName(mount, inode);
    throw error;
  }
}

/** Fetches the attributes, and this user's rights with them. */
export async function revalidate(mount: Mount, inode: Inode, credential: Credential): Promise<void> {
  const sent = stamp(mount);
  const call = mount.client.send(credential, [
    PUTFH(inode.fileHandle),
    ASK_ATTRIBUTES,
    THEN_ACCESS,
    ...thenAcl(mount, inode),
  ]);
  const [, attributes, access, acl] = await noticingStale(mount, inode, call);
  applyAttributes(mount, inode, attributes, sent);
  rememberAccess(inode, credential, access, sent);
  rememberAcl(mount, inode, acl, sent);
}

export function statOf(mount: Mount, inode: Inode): Stat {
  inode.kernelRightsOutdated = false;
  const { state } = inode;
  state?.kernelSize?.offer(inode.size);
  let { atime, mtime, ctime, spaceUsed } = inode;
  // The server's times hold the verifier of an exclusive create until we have set them.
  if (state?.timesOwed) atime = mtime = ctime;
  const unflushed = state?.data.unflushed;
  if (unflushed) {
    const writtenAt = BigInt(state.writtenAt) * 1_000_000n;
    mtime = ctime = writtenAt > ctime ? writtenAt : ctime;
    // Programs take a file with too few blocks for sparse, and one with none for all holes.
    if (spaceUsed < inode.size) spaceUsed = inode.size;
  }
  return {
    ino: inode.ino,
    mode: inode.format | inode.permissions,
    nlink: inode.removal === 'gone' ? 0 : Math.max(0, inode.nlink - (state?.sillyNames.length ?? 0)),
    uid: inode.uid,
    gid: inode.gid,
    rdev: inode.rdev,
    size: inode.size,
    blocks: (spaceUsed + 511n) >> 9n,
    blksize: inode.isRegular ? mount.export.writeSize : 32768,
    atime,
    mtime,
    ctime,
    btime: inode.btime,
    validFor: unflushed || state?.timesOwed ? 0 : freshFor(mount, inode),
  };
}
