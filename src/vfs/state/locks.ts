// Byte-range locks and flock (RFC 8881 section 9), and what they promise about the cache (section 10.3.2).
import type { ByteString } from '../../base/byte-string.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { Request } from '../../protocol/operation.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import {
  FREE_STATEID,
  LOCKT,
  LOCKU,
  type LockDenied,
  LockType,
  ShareAccess,
} from '../../protocol/operations/state.ts';
import { hasStatus, NfsError, Status } from '../../protocol/status.ts';
import { CURRENT_STATEID, type Stateid } from '../../protocol/types.ts';
import { XdrError } from '../../xdr/reader.ts';
import { applyAttributes } from '../attributes/attribute-cache.ts';
import type { Caches } from '../attributes/caches.ts';
import { dropData, isDelegated } from '../attributes/trust.ts';
import { type FileLock, LOCK_TO_END } from '../file-system.ts';
import { stamp } from '../inodes/freshness.ts';
import type { FileState, OpenFile } from '../inodes/inode.ts';
import type { Conflict, LockHolder } from '../locks/lock-holders.ts';
import { LockRanges, WHOLE_FILE } from '../locks/lock-ranges.ts';
import type { LockTable } from '../locks/lock-table.ts';
import { THEN_ATTRIBUTES } from '../server/common-requests.ts';
import { deferRelease, finishReleases } from './deferred-releases.ts';
import { acceptDelegation, yieldDelegation } from './delegations.ts';
import { openExisting } from './open-fallbacks.ts';
import { noteOpen, ownerOf } from './open-request.ts';
import { lockRequest, lockTypeOf, setLockStateid, wireRange } from './state-transfer.ts';

/** Thrown in place of a LOCK, so that the delegation's return can have the mutex first. */
class ReturnFirst extends Error {}

/** Under a read delegation all locks go to the server (RFC 8881 section 10.4.2). */
function decidedLocally(state: FileState): boolean {
  return isDelegated(state.inode) && state.delegation?.write === true;
}

/** A read lock and a read delegation go together, unless recovery has yet to send the owner's other locks. */
function keepsDelegation(
  state: FileState,
  holder: LockHolder<OpenFile> | undefined,
  lock: FileLock,
): boolean {
  return (
    lock.type === 'read' && isDelegated(state.inode) && (holder?.where !== 'local' || holder.ranges.empty)
  );
}

export async function testLock(file: OpenFile, owner: bigint, lock: FileLock): Promise<FileLock | undefined> {
  const { locks } = file.state;
  const local = await locks?.lastingConflict(owner, lock);
  if (local) return local.holder?.ranges.joined(local.lock) ?? local.lock;
  if (decidedLocally(file.state)) return undefined;
  const wireOwner = locks?.holders.get(owner)?.owner ?? ('test' as ByteString);
  try {
    const { client } = file.inode.server;
    await client.send(file.credential, () => [
      PUTFH(file.fileHandle),
      LOCKT({
        lockType: lockTypeOf(lock),
        ...wireRange(lock),
        owner: { clientid: client.clientid, owner: wireOwner },
      }),
    ]);
    return undefined;
  } catch (error) {
    if (!hasStatus(error, Status.DENIED) || !error.detail) throw error;
    return deniedBy(error.detail as LockDenied);
  }
}

function deniedBy({ offset, length, lockType }: LockDenied): FileLock {
  const within = (at: bigint): bigint => (at < LOCK_TO_END ? at : LOCK_TO_END);
  return {
    type: lockType === LockType.READ || lockType === LockType.READW ? 'read' : 'write',
    start: within(offset),
    end: length === 0n ? LOCK_TO_END : within(offset + length - 1n),
    pid: 0,
  };
}

export async function setLock(
  caches: Caches,
  file: OpenFile,
  owner: bigint,
  lock: FileLock,
  wait: AbortSignal | undefined,
): Promise<void> {
  const { state } = file;
  const locks = state.lockTable();
  // Turning a write lock into a read lock lets others in, just as unlocking does.
  const held = isDelegated(file.inode) ? undefined : locks.holders.get(owner)?.ranges;
  if (lock.type !== 'write' && held?.overlaps(lock, 'write'))
    await caches.kernel.writeBack(file.inode, 'lock');
  else if (lock.type === 'unlock' && held?.overlaps(lock))
    await caches.kernel.collectMappedStores(file.inode, 'lock');
  if (lock.type === 'unlock') return unlock(state, owner, lock);
  if (wait) await waitForLock(caches, file, owner, lock, wait);
  else if (await tryLock(caches, file, owner, lock, false)) throw new ErrnoError('EAGAIN');
  await caches.kernel.refresh(file.inode, 'lock');
}

async function waitForLock(
  caches: Caches,
  file: OpenFile,
  owner: bigint,
  lock: FileLock,
  signal: AbortSignal,
): Promise<void> {
  const { holders, waiters } = file.state.lockTable();
  const waiter = waiters.enter(owner, lock, signal);
  try {
    for (;;) {
      const met = await tryLock(caches, file, owner, lock, true);
      if (!met) return;
      // A local lock may have come or gone since.
      const conflict = holders.conflict(owner, lock) ?? (met.holder ? undefined : met);
      if (conflict) await waiters.sleep(waiter, conflict, holders.get(owner), caches.clock);
      if (signal.aborted) throw new ErrnoError('EINTR');
    }
  } finally {
    waiters.leave(waiter);
  }
}

/** Yields what is in the way, or nothing once the lock is taken. */
async function tryLock(
  caches: Caches,
  file: OpenFile,
  owner: bigint,
  lock: FileLock,
  waiting: boolean,
): Promise<Conflict<OpenFile> | undefined> {
  const { state } = file;
  const locks = state.lockTable();
  const { holders } = locks;
  for (;;) {
    const lasting = await locks.lastingConflict(owner, lock);
    if (lasting) return lasting;
    if (!decidedLocally(state)) {
      if (!keepsDelegation(state, holders.get(owner), lock)) await yieldDelegation(caches, state);
      await finishReleases(state);
      await state.data.flush();
    }
    const outcome = await locks.mutex.run(async (): Promise<Conflict<OpenFile> | undefined | 'again'> => {
      if (file.closing) throw new ErrnoError('EBADF');
      const conflict = holders.conflict(owner, lock);
      if (conflict) return conflict;
      const holder = holders.get(owner) ?? holders.add(owner, caches.inodes.nextHandle(), file);
      if (holder.where === 'lost') throw new ErrnoError('EIO', 'a lock on the file was lost');
      const needed = lock.type === 'write' ? ShareAccess.WRITE : ShareAccess.READ;
      // An owner's locks are all local or all on the server, so that each unlock has one place to go.
      if (decidedLocally(state) && (holder.where === 'local' || holder.ranges.empty)) {
        // The delegation may be another user's, so the server checks this one's right.
        if (!(holder.anchor.shareAccess & needed)) {
          await widen(caches, holder.anchor, file, needed);
          return 'again';
        }
        holder.where = 'local';
        holders.setRange(holder, lock, holder.anchor.inode.server.wholeLocks);
      } else if (holder.where === 'local' && !holder.ranges.empty && state.delegation) return 'again';
      else {
        const denial = await lockOnServer(caches, holder, file, lock, needed, waiting);
        if (denial) return denial;
      }
      addFile(holder, file);
      return undefined;
    });
    if (outcome !== 'again') return outcome;
  }
}

function addFile(holder: LockHolder<OpenFile>, file: OpenFile): void {
  // The owner's other locks may have been lost while the server granted this one.
  if (holder.where === 'lost' && !holder.files.has(file)) file.lostLocks++;
  holder.files.add(file);
  file.state.journal?.locks.holder(holder);
}

/** A lock needs an open of its kind, which a descriptor other than the anchor, or flock, may not have. */
async function widen(caches: Caches, anchor: OpenFile, asker: OpenFile, needed: number): Promise<void> {
  const shareAccess = anchor.shareAccess | needed;
  const opening = { inode: anchor.inode, credential: asker.credential, owner: ownerOf(anchor), shareAccess };
  const [opened] = await openExisting(caches, opening, []);
  noteOpen(anchor, opened.stateid);
  anchor.shareAccess = shareAccess;
  acceptDelegation(caches, anchor.state, asker.credential, opened.delegation);
}

async function lockOnServer(
  caches: Caches,
  holder: LockHolder<OpenFile>,
  file: OpenFile,
  lock: FileLock,
  needed: number,
  waiting: boolean,
): Promise<Conflict<OpenFile> | undefined | 'again'> {
  const { anchor } = holder;
  const { inode } = file;
  if (!anchor.openStateid || !(anchor.shareAccess & needed)) await widen(caches, anchor, file, needed);
  const sent = stamp(caches.clock);
  const requests = (): readonly [Request, Request<Stateid>, typeof THEN_ATTRIBUTES] => {
    // A server with mandatory locks recalls our read delegation too, and says DELAY until it is back (section 18.10.4).
    if (file.state.delegation?.phase === 'returning') throw new ReturnFirst();
    return [PUTFH(file.fileHandle), lockRequest(holder, lock, { waiting }), THEN_ATTRIBUTES];
  };
  try {
    const [, stateid, attributes] = await inode.server.client.send(
      inode.server.client.bindsStateids ? anchor.credential : file.credential,
      requests,
      { late: (results) => undoLateLock(holder, lock, results[1]) },
    );
    setLockStateid(holder, stateid);
    if (holder.where === 'local') holder.where = 'server';
    file.state.lockTable().holders.setRange(holder, lock, file.inode.server.wholeLocks);
    if (attributes) applyAttributes(caches, inode, attributes, sent);
    else inode.freshness.expire();
  } catch (error) {
    if (error instanceof ReturnFirst) return 'again';
    if (error instanceof XdrError) undoUnreadLock(holder, lock);
    if (!hasStatus(error, Status.DENIED)) throw error;
    return { lock: error.detail ? deniedBy(error.detail as LockDenied) : lock };
  }
  // Whatever the change attribute says: a coarse one misses two writes within one tick.
  if (!isDelegated(inode)) dropData(caches, inode, 'lock');
  return undefined;
}

/** A soft mount gave up on a LOCK that the server then granted. What the owner does not hold goes back. */
function undoLateLock(holder: LockHolder<OpenFile>, lock: FileLock, granted: Stateid | undefined): void {
  if (!granted) return;
  setLockStateid(holder, granted);
  const undo = holder.anchor.state.lockTable().mutex.run(async () => {
    const surplus = new LockRanges(holder.serial);
    surplus.set(lock);
    for (const held of holder.ranges.within(lock)) surplus.set({ ...held, type: 'unlock' });
    for (const range of surplus.within()) await unlockOnServer(holder, range);
  });
  void holder.anchor.inode.server.tasks.run('give back a lock that came late', undo);
}

/** The reply to a LOCK could not be decoded. Taking the lock again yields its stateid, under which it goes back. */
function undoUnreadLock(holder: LockHolder<OpenFile>, lock: FileLock): void {
  const { credential, fileHandle, state, inode } = holder.anchor;
  const undo = state.lockTable().mutex.run(async () => {
    if (holder.ranges.overlaps(lock)) return;
    await inode.server.client.trySend(credential, () => [
      PUTFH(fileHandle),
      lockRequest(holder, lock, {}),
      unlockRequest(CURRENT_STATEID, lock),
    ]);
  });
  void inode.server.tasks.run('give back a lock', undo);
}

function unlockRequest(stateid: Stateid, range: FileLock): Request {
  return LOCKU({ lockType: LockType.WRITE, seqid: 0, stateid, ...wireRange(range) });
}

async function unlockOnServer(holder: LockHolder<OpenFile>, range: FileLock): Promise<void> {
  const { credential, fileHandle, state } = holder.anchor;
  // A LOCKU that a soft mount gave up on may still run, and then the range is not ours.
  const late = (results: readonly unknown[]): void => {
    if (results[1] && state.locks) unlockHere(state.locks, holder, range);
  };
  await state.inode.server.client.send(
    credential,
    // Recovery may have found the locks lost meanwhile.
    () => (holder.stateid ? [PUTFH(fileHandle), unlockRequest(holder.stateid, range)] : []),
    { late },
  );
}

/** Some servers take only the very ranges that they have granted (RFC 8881 section 9.2). */
async function unlockEach(holder: LockHolder<OpenFile>, range: FileLock, refusal: unknown): Promise<void> {
  const held = holder.ranges.within(range);
  const areWhole = held.every(({ start, end }) => start >= range.start && end <= range.end);
  if (!hasStatus(refusal, Status.LOCK_RANGE, Status.BAD_RANGE) || !areWhole) throw refusal;
  for (const each of held) await unlockOnServer(holder, each);
}

function unlockHere(locks: LockTable<OpenFile>, holder: LockHolder<OpenFile>, range: FileLock): void {
  locks.holders.setRange(holder, { ...range, type: 'unlock' });
  if (holder.where !== 'lost' || !holder.ranges.empty) return;
  for (const file of holder.files) file.lostLocks--;
  holder.files.clear();
  holder.where = 'server';
}

/** If it is the owner's `last`, nobody is left to try again, so a LOCKU that fails on its way is deferred. */
async function unlock(state: FileState, owner: bigint, lock: FileLock, last = false): Promise<void> {
  const locks = state.lockTable();
  if (!locks.holders.get(owner)?.ranges.overlaps(lock)) return;
  // Under a delegation too: if it is revoked, the next holder must still find the data.
  await state.data.flush();
  // Nor may a WRITE that a silent data server still has land on top of the next holder's.
  const { server, fileHandle } = state.inode;
  if (server.layouts?.doubts.has(fileHandle)) await server.layouts.doubts.beforeChange(fileHandle);
  await locks.mutex.run(async () => {
    const holder = locks.holders.get(owner);
    if (!holder) return;
    // Without a delegation, local locks are being reclaimed. What is left of lost ones goes too.
    const onServer = holder.where === 'local' ? !isDelegated(state.inode) : holder.stateid !== undefined;
    try {
      if (onServer) await unlockOnServer(holder, lock).catch((error) => unlockEach(holder, lock, error));
    } catch (error) {
      if (!last || error instanceof NfsError) throw error;
      if (holder.stateid) deferRelease(state, holder.anchor.credential, unlockRequest(holder.stateid, lock));
      // A later lock must have another lock-owner, or the deferred LOCKU could release it.
      retire(locks, holder);
    }
    unlockHere(locks, holder, lock);
  });
}

function retire(locks: LockTable<OpenFile>, { kernelOwner, stateid, anchor }: LockHolder<OpenFile>): void {
  locks.holders.delete(kernelOwner);
  if (!stateid) return;
  anchor.inode.server.lastReleased.set(stateid.other, true);
  if (!anchor.closing) deferRelease(anchor.state, anchor.credential, FREE_STATEID(stateid));
}

/** The owner has closed the file: its locks go, and so does its state on the server. */
export async function endLockOwner(state: FileState, owner: bigint): Promise<void> {
  const locks = state.lockTable();
  await unlock(state, owner, WHOLE_FILE, true);
  await locks.mutex.run(async () => {
    const holder = locks.holders.get(owner);
    if (holder?.ranges.empty) retire(locks, holder);
  });
}
