// chmod, chown, truncate and utimensat (RFC 8881 section 18.30).
import type { Credential } from '../../base/credential.ts';
import { lesser } from '../../cache/range-map.ts';
import type { Attributes, SetTime } from '../../protocol/attributes.ts';
import { Access, PUTFH, SETATTR } from '../../protocol/operations/names.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import { ANONYMOUS_STATEID } from '../../protocol/types.ts';
import { applyOwnChange } from '../attributes/attribute-cache.ts';
import type { Caches } from '../attributes/caches.ts';
import { requireAccess, revalidate } from '../attributes/revalidate.ts';
import { noticingStale, sendAbout } from '../attributes/trust.ts';
import { flushAndResize } from '../data/refused-data.ts';
import { changeFile, type PiggybackedAttributes, ServerIo } from '../data/server-io.ts';
import { beforeChangeOnServer } from '../data/striping.ts';
import type { AttributeChanges } from '../file-system.ts';
import { stamp } from '../inodes/freshness.ts';
import type { FileState, Inode, OpenFile, Witness } from '../inodes/inode.ts';
import { THEN_ATTRIBUTES } from '../server/common-requests.ts';
import type { Owners } from '../server/owners.ts';
import { finishDeferredOpens } from '../state/deferred-opens.ts';
import { finishReleases } from '../state/deferred-releases.ts';
import { yieldDelegation, yieldTwinsDelegation } from '../state/delegations.ts';
import { anonymousTarget } from '../state/open-request.ts';

const SERVER_TIME: SetTime = { kind: 'server' };

function wireChanges(owners: Owners, { mode, uid, gid, size, atime, mtime }: AttributeChanges): Attributes {
  const timeOf = (time: bigint | 'now'): SetTime => (time === 'now' ? SERVER_TIME : { kind: 'client', time });
  const attributes: Attributes = {};
  if (size !== undefined) attributes.size = size;
  if (mode !== undefined) attributes.mode = mode & 0o7777;
  if (uid !== undefined) attributes.owner = owners.ownerOf('user', uid);
  if (gid !== undefined) attributes.ownerGroup = owners.ownerOf('group', gid);
  if (atime !== undefined) attributes.timeAccessSet = timeOf(atime);
  // A truncate moves the time by itself, and needs no more than the right to write for it.
  if (mtime !== undefined && !(mtime === 'now' && size !== undefined))
    attributes.timeModifySet = timeOf(mtime);
  return attributes;
}

export async function changeAttributes(
  caches: Caches,
  credential: Credential,
  inode: Inode,
  changes: AttributeChanges,
  file?: OpenFile,
  witness?: Witness,
): Promise<void> {
  inode.volume.checkSize(changes.size ?? 0n);
  if (changes.size === undefined) {
    // A store that came first must not move the times afterwards.
    if (Object.keys(changes).length > 0)
      await caches.kernel.collectMappedStores(inode, 'setattr without a size');
  } else if (!file?.writable && !witness?.ran) {
    // Servers let the owner truncate whatever the mode, since they cannot tell truncate from ftruncate.
    await requireAccess(caches, inode, credential, Access.MODIFY);
  }
  const { owners } = inode.server;
  const first = wireChanges(owners, changes);
  try {
    await setAttributes(caches, credential, inode, first, file, witness);
  } catch (error) {
    if (!hasStatus(error, Status.BADOWNER, Status.BADNAME)) throw error;
    // Another call may have made the switch since this one was sent.
    owners.switchToNames();
    const named = wireChanges(owners, changes);
    if (named.owner === first.owner && named.ownerGroup === first.ownerGroup) throw error;
    await setAttributes(caches, credential, inode, named, file, witness);
  }
}

/** Sets the times that an exclusive create left wrong, together with the file's data if that is one write. */
export async function settleOwedTimes(caches: Caches, state: FileState): Promise<void> {
  if (!state.timesOwed) return;
  await setAttributes(caches, state.timesOwed, state.inode, {}).catch((error: Error) => {
    caches.log.debug?.(`could not set the times of ${state.inode.path}: ${error.message}`);
    // Only the owner may choose a time, but any writer may ask for the server's.
    if (!state.timesShown || !hasStatus(error, Status.PERM, Status.ACCESS)) state.timesOwed = undefined;
    state.timesShown = undefined;
    return settleOwedTimes(caches, state);
  });
}

export async function setAttributes(
  caches: Caches,
  credential: Credential,
  inode: Inode,
  wanted: Attributes,
  file?: OpenFile,
  witness?: Witness,
): Promise<void> {
  const { state } = inode;
  const attributes = inode.volume.settable(wanted);
  // A second run would undo what other clients have done since the first.
  if (witness?.ran) {
    if (state) noteTimesSet(state, state.timesOwed?.key === credential.key, attributes);
    inode.freshness.expire();
    await revalidate(caches, inode, credential);
    return;
  }
  const { mode, owner, ownerGroup, acl } = attributes;
  const changesRights = (mode ?? owner ?? ownerGroup ?? acl) !== undefined;
  try {
    await yieldTwinsDelegation(caches, inode);
    if (state) {
      const delegated = state.delegation !== undefined;
      // During a truncate the kernel holds back mapped pages, which returning a write delegation waits for.
      await yieldDelegation(caches, state, !changesRights || attributes.size !== undefined);
      if (delegated && !state.delegation) await finishReleases(state);
      await state.resizing.run(async () => {
        if (changesRights && !caches.settings.closeToOpen) await finishDeferredOpens(caches, state);
        await setFileAttributes(caches, credential, state, attributes, file, witness);
      });
    } else if (Object.keys(attributes).length > 0) {
      const sent = stamp(caches.clock);
      const requests = [SETATTR({ stateid: ANONYMOUS_STATEID, attributes }), THEN_ATTRIBUTES] as const;
      const [, , after] = await sendAbout(caches, inode, credential, requests, { witness });
      applyOwnChange(caches, inode, after, sent);
    }
  } catch (error) {
    // Some of the attributes may have been set.
    inode.freshness.expire();
    throw error;
  } finally {
    if (changesRights) inode.grants = undefined;
    if (changesRights) inode.freshness.changed();
    if (acl && inode.isDirectory) caches.kernel.names.dropAll(inode, true);
  }
  if (inode.freshness.inDoubt) await revalidate(caches, inode, credential);
}

async function setFileAttributes(
  caches: Caches,
  credential: Credential,
  state: FileState,
  wanted: Attributes,
  file: OpenFile | undefined,
  witness: Witness | undefined,
): Promise<void> {
  const { inode, data } = state;
  const paysTimes = state.timesOwed?.key === credential.key;
  const unwritten = inode.size === 0n && !data.unflushed && wanted.size === undefined;
  const shown = paysTimes && unwritten ? state.timesShown : undefined;
  const owed: SetTime = shown ? { kind: 'client', time: shown.time } : SERVER_TIME;
  const attributes = paysTimes
    ? inode.volume.settable({ timeAccessSet: owed, timeModifySet: owed, ...wanted })
    : wanted;
  if (Object.keys(attributes).length === 0) return;
  const { size } = attributes;
  // Data goes first: a later write would move the times, clear the set-user-ID bit or undo a truncate.
  const piggyback: PiggybackedAttributes = { credential, attributes, outcome: 'waiting' };
  const mayShare = size === undefined && !attributes.acl;
  await flushAndResize(caches, state, mayShare ? new ServerIo(caches, inode, piggyback) : undefined);
  if (size !== undefined) await beforeChangeOnServer(inode);
  if (piggyback.outcome !== 'applied') {
    const anonymous = anonymousTarget(state, credential);
    const target = file?.writable ? file : anonymous;
    const send = (): Promise<[unknown, unknown, Attributes | undefined]> =>
      inode.server.client.send(
        size === undefined ? credential : target.credential,
        () => [
          PUTFH(inode.fileHandle),
          SETATTR({
            stateid:
              size === undefined ? anonymous.stateid(false) : target.stateid(true, lesser(size, inode.size)),
            attributes,
          }),
          THEN_ATTRIBUTES,
        ],
        { witness },
      );
    try {
      const changing = changeFile(caches, inode, send, (each) => each[2]);
      const [, , after] = await noticingStale(caches, inode, changing);
      if (!after) inode.freshness.expire();
      if (size !== undefined) inode.size = after?.size ?? size;
    } finally {
      if (size !== undefined) caches.data.drops.because('truncate_or_allocate', () => data.invalidate(size));
    }
  }
  if (shown && Object.keys(wanted).length === 0) shown.ctimeAfter = inode.ctime;
  noteTimesSet(state, paysTimes, wanted);
}

function noteTimesSet(state: FileState, paysTimes: boolean, wanted: Attributes): void {
  if (paysTimes || (wanted.timeAccessSet && wanted.timeModifySet)) state.timesOwed = undefined;
  state.journal?.state(state);
}
