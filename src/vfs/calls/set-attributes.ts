// chmod, chown, truncate and utimensat (RFC 8881 section 18.30).
import type { Credential } from '../../base/credential.ts';
import type { Attributes, SetTime } from '../../protocol/attributes.ts';
import { Access, PUTFH, SETATTR } from '../../protocol/operations/names.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import { ANONYMOUS_STATEID } from '../../protocol/types.ts';
import { requireAccess } from '../attributes/access.ts';
import {
  applyOwnChange,
  expire,
  invalidateNames,
  noticingStale,
  revalidate,
} from '../attributes/attribute-cache.ts';
import { flushAndResize } from '../data/refused-data.ts';
import { changeFile } from '../data/server-io.ts';
import type { FileState, RidingAttributes } from '../file-state.ts';
import type { AttributeChanges } from '../file-system.ts';
import type { Inode } from '../inodes/inode.ts';
import { collectMappedStores } from '../kernel/kernel-cache.ts';
import { THEN_ATTRIBUTES } from '../server/common-requests.ts';
import { checkSize } from '../server/export.ts';
import { finishReleases } from '../state/deferred-releases.ts';
import { yieldDelegation } from '../state/delegations.ts';
import { anonymousTarget, type OpenFile } from '../state/open-request.ts';
import { type Mount, stamp } from './mount.ts';

const SERVER_TIME: SetTime = { kind: 'server' };

function wireChanges(mount: Mount, { mode, uid, gid, size, atime, mtime }: AttributeChanges): Attributes {
  const timeOf = (time: bigint | 'now'): SetTime => (time === 'now' ? SERVER_TIME : { kind: 'client', time });
  const attributes: Attributes = {};
  if (size !== undefined) attributes.size = size;
  if (mode !== undefined) attributes.mode = mode & 0o7777;
  if (uid !== undefined) attributes.owner = mount.owners.ownerOf('user', uid);
  if (gid !== undefined) attributes.ownerGroup = mount.owners.ownerOf('group', gid);
  if (atime !== undefined) attributes.timeAccessSet = timeOf(atime);
  // A truncate moves the time by itself, and needs no more than the right to write for it.
  if (mtime !== undefined && !(mtime === 'now' && size !== undefined))
    attributes.timeModifySet = timeOf(mtime);
  return attributes;
}

export async function changeAttributes(
  mount: Mount,
  credential: Credential,
  inode: Inode,
  changes: AttributeChanges,
  file?: OpenFile,
): Promise<void> {
  checkSize(mount.export, inode, changes.size ?? 0n);
  if (changes.size === undefined) {
    // A store that came first must not move the times afterwards. In a truncate the kernel holds pages back.
    if (Object.keys(changes).length > 0) await collectMappedStores(mount, inode.state);
  } else if (!file?.writable) {
    // Servers let the owner truncate whatever the mode, since they cannot tell truncate from ftruncate.
    await requireAccess(mount, inode, credential, Access.MODIFY);
  }
  try {
    await setAttributes(mount, credential, inode, wireChanges(mount, changes), file);
  } catch (error) {
    if (!hasStatus(error, Status.BADOWNER) || !mount.owners.switchToNames()) throw error;
    await setAttributes(mount, credential, inode, wireChanges(mount, changes), file);
  }
}

/** Sets the times that an exclusive create left wrong, together with the file's data if that is one write. */
export async function settleOwedTimes(mount: Mount, state: FileState): Promise<void> {
  if (!state.timesOwed) return;
  await setAttributes(mount, state.timesOwed, state.inode, {}).catch((error: Error) => {
    state.timesOwed = undefined;
    mount.log.debug?.(`could not set the times of ${state.inode.path}: ${error.message}`);
  });
}

export async function setAttributes(
  mount: Mount,
  credential: Credential,
  inode: Inode,
  attributes: Attributes,
  file?: OpenFile,
): Promise<void> {
  const { state } = inode;
  const { mode, owner, ownerGroup, acl } = attributes;
  const changesRights = (mode ?? owner ?? ownerGroup ?? acl) !== undefined;
  try {
    if (state) {
      const delegated = state.delegation !== undefined;
      // During a truncate the kernel holds back mapped pages, which returning a write delegation waits for.
      await yieldDelegation(mount, state, !changesRights || attributes.size !== undefined);
      if (delegated && !state.delegation) await finishReleases(mount, state);
      await state.reshaping.run(() => setFileAttributes(mount, credential, state, attributes, file));
    } else if (Object.keys(attributes).length > 0) {
      const sent = stamp(mount);
      const call = mount.client.send(credential, [
        PUTFH(inode.fileHandle),
        SETATTR({ stateid: ANONYMOUS_STATEID, attributes }),
        THEN_ATTRIBUTES,
      ]);
      applyOwnChange(mount, inode, (await noticingStale(mount, inode, call))[2], sent);
    }
  } catch (error) {
    // Some of the attributes may have been set.
    expire(mount, inode);
    throw error;
  } finally {
    if (changesRights) inode.grants = undefined;
    if (changesRights) inode.changedAt = ++mount.serial;
    if (acl && inode.isDirectory) invalidateNames(mount, inode, true);
  }
  if (inode.checkedAt === -Infinity) await revalidate(mount, inode, credential);
}

async function setFileAttributes(
  mount: Mount,
  credential: Credential,
  state: FileState,
  wanted: Attributes,
  file: OpenFile | undefined,
): Promise<void> {
  const { inode, data } = state;
  const paysTimes = state.timesOwed?.key === credential.key;
  const attributes = paysTimes
    ? { timeAccessSet: SERVER_TIME, timeModifySet: SERVER_TIME, ...wanted }
    : wanted;
  if (Object.keys(attributes).length === 0) return;
  const { size } = attributes;
  // Data goes first: a later write would move the times, clear the set-user-ID bit or undo a truncate.
  const mayRide = size === undefined && !attributes.acl && data.flushIsOneWrite;
  const riding: RidingAttributes | undefined = mayRide
    ? { credential, attributes, applied: false }
    : undefined;
  state.riding = riding;
  await flushAndResize(mount, state);
  state.riding = undefined;
  if (!riding?.applied) {
    const target = file?.writable ? file : anonymousTarget(state, credential);
    const send = (): Promise<[unknown, unknown, Attributes | undefined]> =>
      mount.client.send(size === undefined ? credential : target.credential, () => [
        PUTFH(inode.fileHandle),
        SETATTR({
          stateid:
            size === undefined ? (state.delegation?.stateid ?? ANONYMOUS_STATEID) : target.stateid(true),
          attributes,
        }),
        THEN_ATTRIBUTES,
      ]);
    try {
      const results = await noticingStale(
        mount,
        inode,
        changeFile(mount, state, send, (each) => each[2]),
      );
      if (!results[2]) expire(mount, inode);
      if (size !== undefined) inode.size = results[2]?.size ?? size;
    } finally {
      if (size !== undefined) data.invalidate(size);
    }
  }
  if (paysTimes || (wanted.timeAccessSet && wanted.timeModifySet)) state.timesOwed = undefined;
}
