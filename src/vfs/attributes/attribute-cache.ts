// Takes in the attributes of replies, and drops what a change has outdated.
import type { Attributes } from '../../protocol/attributes.ts';
import type { Stamp } from '../inodes/freshness.ts';
import { type Inode, NO_DEVICE, SET_ID_BITS } from '../inodes/inode.ts';
import { doubtAcl } from './acl-cache.ts';
import type { Caches } from './caches.ts';
import { ageOf } from './reply-order.ts';
import { dropData } from './trust.ts';

export function everyoneMaySearch(directory: Inode): boolean {
  return (directory.permissions & 0o111) === 0o111 && directory.volume.has('mode');
}

/**
 * Takes in attributes from a call sent at `sent`: a `query`, our `own` change of the inode, or a `poll`, after
 * which a program's read or stat still asks when it would have.
 */
export function applyAttributes(
  caches: Caches,
  inode: Inode,
  attributes: Attributes,
  sent: Stamp,
  source: 'query' | 'own' | 'poll' = 'query',
): void {
  const { change = 0n, size = 0n } = attributes;
  const { state, freshness } = inode;
  const first = inode.change === undefined;
  const age = ageOf(inode, attributes, sent);
  if (age === 'older') return;
  // The reply to the later call is new enough for both callers. Neither is believed for long.
  if (age === 'unknown' && source !== 'own' && freshness.askedAfter(sent)) {
    freshness.expire();
    return;
  }
  const overtaken = freshness.overtook(sent);
  const writing = state !== undefined && (overtaken || freshness.changing || state.data.unflushed);
  const moved = !first && (change !== inode.change || (inode.isRegular && !writing && size !== inode.size));
  const foreign = moved && source !== 'own' && !freshness.expectsChange;

  const { permissions, uid, gid, size: sizeBefore } = inode;
  const wasOpenToAll = everyoneMaySearch(inode);
  copyAttributes(inode, attributes);
  inode.change = change;
  if (inode.removal === 'presumed' && !overtaken && inode.nlink > 0) inode.removal = undefined;
  // The server does not have all our data yet. A reply that no write overtook can still show a truncate.
  const ours = !writing ? 0n : overtaken || state.writtenEnd > inode.size ? inode.size : state.writtenEnd;
  inode.size = size > ours ? size : ours;
  if (inode.size !== sizeBefore) caches.kernel.sizeChanged(inode, sizeBefore);

  const { acregmin, acregmax, acdirmin, acdirmax } = caches.settings;
  const [least, most] = inode.isDirectory ? [acdirmin, acdirmax] : [acregmin, acregmax];
  const finding = source === 'own' ? 'own' : first || moved ? 'moved' : 'same';
  freshness.attributesArrived(sent, finding, least, most, source !== 'poll');
  if (age === 'unknown') freshness.expire();

  const modeOrOwnerChanged = permissions !== inode.permissions || uid !== inode.uid || gid !== inode.gid;
  if (modeOrOwnerChanged && !first && caches.permissions.checker === 'kernel')
    caches.kernel.outdateRights(inode);
  if (foreign || modeOrOwnerChanged) {
    inode.grants = undefined;
    freshness.rightsChanged(sent);
  }
  // After a write the kernel asks again for the size and the times, but not for the mode.
  if (inode.isRegular && permissions & ~inode.permissions & SET_ID_BITS) caches.kernel.dropAttributes(inode);
  if (foreign) changedElsewhere(caches, inode);
  if (inode.isDirectory && wasOpenToAll && !everyoneMaySearch(inode))
    caches.kernel.names.dropAll(inode, true);
}

/** Where there are no modes the server decides alone, and the kernel must not keep a program from running. */
function assumedMode({ volume, isDirectory }: Inode): number {
  if (!volume.has('mode')) return 0o777;
  return isDirectory ? 0o755 : 0o644;
}

function copyAttributes(inode: Inode, attributes: Attributes): void {
  const { rawdev } = attributes;
  inode.permissions = (attributes.mode ?? assumedMode(inode)) & 0o7777;
  inode.nlink = attributes.numlinks ?? 1;
  inode.uid = inode.server.owners.shownAs('user', attributes.owner);
  inode.gid = inode.server.owners.shownAs('group', attributes.ownerGroup);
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
  caches: Caches,
  inode: Inode,
  attributes: Attributes | undefined,
  sent: Stamp,
): void {
  noteOwnChange(inode);
  if (attributes) applyAttributes(caches, inode, attributes, sent, inode.isRegular ? 'own' : 'query');
  else inode.freshness.expire();
}

/** Under a write delegation no other client can make a change for ours to hide. */
export function noteOwnChange({ state, freshness }: Inode): void {
  if (state && !state.delegation?.write) freshness.mayHideChange();
}

export function changedElsewhere(caches: Caches, inode: Inode): void {
  inode.freshness.changedElsewhere();
  inode.grants = undefined;
  doubtAcl(inode);
  inode.linkText = undefined;
  dropData(caches, inode, 'remote_change');
  if (!inode.isDirectory) return;
  caches.names.clear(inode);
  // Before Linux 6.2, invalidating a directory's name detaches it from under the processes in it.
  caches.kernel.names.dropAll(inode, false);
}
