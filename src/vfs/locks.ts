// Byte-range locks and flock (RFC 8881 section 9), and what they promise about the cache (section 10.3.2).
import type { ByteString } from '../base/byte-string.ts';
import { ErrnoError } from '../base/errors.ts';
import { PUTFH } from '../protocol/operations/names.ts';
import {
  FREE_STATEID,
  LOCKT,
  LOCKU,
  type LockDenied,
  LockType,
  ShareAccess,
} from '../protocol/operations/state.ts';
import { hasStatus, Status } from '../protocol/status.ts';
import type { Stateid } from '../protocol/types.ts';
import { applyAttributes, expire, isDelegated } from './attribute-cache.ts';
import { inBackground, type Mount, stamp } from './context.ts';
import { acceptDelegation, yieldDelegation } from './delegations.ts';
import { bidFarewell, finishFarewells } from './farewells.ts';
import type { FileState } from './file-state.ts';
import { type FileLock, LOCK_TO_END } from './file-system.ts';
import { dropData, refreshKernelPages } from './kernel-pages.ts';
import { type LockRanges, overlap, withLock } from './lock-ranges.ts';
import { type LockHolder, type LockTable, locksOf } from './lock-table.ts';
import { newest, type OpenFile, openRequest } from './open-file.ts';
import { THEN_ATTRIBUTES } from './questions.ts';
import { lockRequest, lockTypeOf, wireRange } from './server-state.ts';

/** A server need not say when a lock comes free, so a waiter asks again at growing intervals. */
const FIRST_POLL = 5;
const LONGEST_POLL = 1000;
const EVERYTHING: FileLock = { type: 'unlock', start: 0n, end: LOCK_TO_END, pid: 0 };

/** Only a write delegation rules out other clients' locks (RFC 8881 section 10.4.2); a read one rules out their writers. */
function decidedLocally(mount: Mount, state: FileState, lock: FileLock): boolean {
  return isDelegated(mount, state.inode) && (state.delegation?.write === true || lock.type === 'read');
}

export async function testLock(
  mount: Mount,
  file: OpenFile,
  owner: bigint,
  lock: FileLock,
): Promise<FileLock | undefined> {
  const { locks } = file.state;
  if (locks?.conflict(owner, lock)) await locks.releasesEnded();
  const local = locks?.conflict(owner, lock);
  if (local || decidedLocally(mount, file.state, lock)) return local;
  const wireOwner = locks?.holders.get(owner)?.owner ?? ('test' as ByteString);
  try {
    await mount.client.send(file.credential, () => [
      PUTFH(file.fileHandle),
      LOCKT({
        lockType: lockTypeOf(lock),
        ...wireRange(lock),
        owner: { clientid: mount.client.clientid, owner: wireOwner },
      }),
    ]);
    return undefined;
  } catch (error) {
    if (!hasStatus(error, Status.DENIED) || !error.detail) throw error;
    const { offset, length, lockType } = error.detail as LockDenied;
    const within = (at: bigint): bigint => (at < LOCK_TO_END ? at : LOCK_TO_END);
    const type = lockType === LockType.READ || lockType === LockType.READW ? 'read' : 'write';
    return {
      type,
      start: within(offset),
      end: length === 0n ? LOCK_TO_END : within(offset + length - 1n),
      pid: 0,
    };
  }
}

export async function setLock(
  mount: Mount,
  file: OpenFile,
  owner: bigint,
  lock: FileLock,
  wait: AbortSignal | undefined,
): Promise<void> {
  const { state } = file;
  const locks = locksOf(state);
  const held = locks.holders.get(owner)?.ranges ?? [];
  // Turning a write lock into a read lock lets others in, just as unlocking does.
  if (lock.type !== 'write' && held.some((range) => range.type === 'write' && overlap(range, lock))) {
    // This has the kernel write out mapped pages.
    if (!isDelegated(mount, file.inode)) await mount.kernel.invalidateData(file.inode.node);
  }
  if (lock.type === 'unlock') return unlock(mount, state, owner, lock);
  for (let pause = FIRST_POLL; ; pause = Math.min(pause * 2, LONGEST_POLL)) {
    const { wakings } = locks;
    if (await tryLock(mount, file, owner, lock, wait !== undefined)) break;
    if (!wait) throw new ErrnoError('EAGAIN');
    if (locks.wakings === wakings) await nextChance(mount, locks, pause, wait);
    if (wait.aborted) throw new ErrnoError('EINTR');
  }
  await refreshKernelPages(mount, state);
}

function nextChance(mount: Mount, locks: LockTable, pause: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const end = (): void => {
      timer.cancel();
      locks.waiters.delete(end);
      signal.removeEventListener('abort', end);
      resolve();
    };
    const timer = mount.clock.after(signal.aborted ? 0 : pause, end);
    locks.waiters.add(end);
    signal.addEventListener('abort', end);
  });
}

async function tryLock(
  mount: Mount,
  file: OpenFile,
  owner: bigint,
  lock: FileLock,
  waiting: boolean,
): Promise<boolean> {
  const { state } = file;
  const locks = locksOf(state);
  for (;;) {
    if (locks.conflict(owner, lock)) await locks.releasesEnded();
    if (locks.conflict(owner, lock)) return false;
    if (!decidedLocally(mount, state, lock)) {
      await yieldDelegation(mount, state);
      await finishFarewells(mount, state);
      await state.data.flush();
    }
    const outcome = await locks.turns.run(async (): Promise<boolean | 'again'> => {
      if (file.releasing) throw new ErrnoError('EBADF');
      if (locks.conflict(owner, lock)) return false;
      const holder = holderOf(mount, locks, file, owner);
      if (holder.where === 'lost') throw new ErrnoError('EIO', 'a lock on the file was lost');
      const needed = lock.type === 'write' ? ShareAccess.WRITE : ShareAccess.READ;
      // An owner's locks are all local or all on the server, so that each unlock has one place to go.
      if (decidedLocally(mount, state, lock) && (holder.where === 'local' || holder.ranges.length === 0)) {
        // The delegation may be another user's, so the server checks this one's right.
        if (!(holder.carrier.shareAccess & needed)) await widen(mount, holder.carrier, file, needed);
        holder.where = 'local';
        holder.ranges = withLock(holder.ranges, lock);
      } else if (holder.where === 'local' && holder.ranges.length > 0 && state.delegation) return 'again';
      else if (!(await lockOnServer(mount, holder, file, lock, needed, waiting))) return false;
      holder.files.add(file);
      if (lock.type === 'read') locks.wake();
      return true;
    });
    if (outcome !== 'again') return outcome;
  }
}

function holderOf(mount: Mount, locks: LockTable, carrier: OpenFile, owner: bigint): LockHolder {
  let holder = locks.holders.get(owner);
  if (!holder) {
    holder = {
      owner: `lock ${++mount.serial}` as ByteString,
      carrier,
      files: new Set(),
      ranges: [],
      stateid: undefined,
      where: 'server',
    };
    locks.holders.set(owner, holder);
  }
  return holder;
}

/** A lock needs an open of its kind, which a descriptor other than the carrier, or flock, may not have. */
async function widen(mount: Mount, carrier: OpenFile, asker: OpenFile, needed: number): Promise<void> {
  const shareAccess = carrier.shareAccess | needed;
  const [, opened] = await mount.client.send(asker.credential, () => [
    PUTFH(carrier.fileHandle),
    openRequest(mount, carrier.handle, shareAccess, { kind: 'fh' }),
  ]);
  carrier.openStateid = newest(opened.stateid);
  carrier.shareAccess = shareAccess;
  acceptDelegation(mount, carrier.state, asker.credential, opened.delegation);
}

async function lockOnServer(
  mount: Mount,
  holder: LockHolder,
  file: OpenFile,
  lock: FileLock,
  needed: number,
  waiting: boolean,
): Promise<boolean> {
  const { carrier } = holder;
  const { inode } = file;
  if (!carrier.openStateid || !(carrier.shareAccess & needed)) await widen(mount, carrier, file, needed);
  const sent = stamp(mount);
  try {
    const [, stateid, attributes] = await mount.client.send(
      file.credential,
      () => [PUTFH(file.fileHandle), lockRequest(mount, holder, lock, { waiting }), THEN_ATTRIBUTES],
      { late: (results) => undoLateLock(mount, holder, lock, results[1] as Stateid | undefined) },
    );
    holder.stateid = newest(stateid);
    holder.where = 'server';
    holder.ranges = withLock(holder.ranges, lock);
    if (attributes) applyAttributes(mount, inode, attributes, sent);
    else expire(mount, inode);
  } catch (error) {
    if (hasStatus(error, Status.DENIED)) return false;
    throw error;
  }
  // Whatever the change attribute says: a coarse one misses two writes within one tick.
  dropData(mount, inode);
  return true;
}

/** A soft mount gave up on a LOCK that the server then granted. What the owner does not hold goes back. */
function undoLateLock(mount: Mount, holder: LockHolder, lock: FileLock, granted: Stateid | undefined): void {
  if (!granted) return;
  holder.stateid = newest(granted);
  const undo = locksOf(holder.carrier.state).turns.run(async () => {
    const surplus = holder.ranges.reduce<LockRanges>(
      (left, held) => withLock(left, { ...held, type: 'unlock' }),
      [lock],
    );
    for (const range of surplus) await unlockOnServer(mount, holder, range);
  });
  void inBackground(mount, 'give back a lock that came late', undo);
}

async function unlockOnServer(mount: Mount, holder: LockHolder, range: FileLock): Promise<void> {
  const { credential, fileHandle } = holder.carrier;
  await mount.client.send(credential, () => {
    const { stateid } = holder;
    // Recovery may have found the locks lost meanwhile.
    if (!stateid) return [];
    return [PUTFH(fileHandle), LOCKU({ lockType: LockType.WRITE, seqid: 0, stateid, ...wireRange(range) })];
  });
}

async function unlock(mount: Mount, state: FileState, owner: bigint, lock: FileLock): Promise<void> {
  const locks = locksOf(state);
  if (!locks.holders.get(owner)?.ranges.some((range) => overlap(range, lock))) return;
  // Under a delegation too: if it is revoked, the next holder must still find the data.
  await state.data.flush();
  await locks.turns.run(async () => {
    const holder = locks.holders.get(owner);
    if (!holder) return;
    // Without a delegation, local locks are being reclaimed. What is left of lost ones goes too.
    const onServer =
      holder.where === 'local' ? !isDelegated(mount, state.inode) : holder.stateid !== undefined;
    if (onServer) await unlockOnServer(mount, holder, lock);
    holder.ranges = withLock(holder.ranges, lock);
    if (holder.where === 'lost' && holder.ranges.length === 0) {
      for (const file of holder.files) file.lostLocks--;
      holder.files.clear();
      holder.where = 'server';
    }
    locks.wake();
  });
}

/** The owner has closed the file: its locks go, and so does its state on the server. */
export async function endLockOwner(mount: Mount, state: FileState, owner: bigint): Promise<void> {
  const locks = locksOf(state);
  await unlock(mount, state, owner, EVERYTHING);
  await locks.turns.run(async () => {
    const holder = locks.holders.get(owner);
    if (!holder || holder.ranges.length > 0) return;
    locks.holders.delete(owner);
    if (holder.stateid) mount.lastReleased.set(holder.stateid.other, true);
    if (holder.stateid && !holder.carrier.releasing)
      bidFarewell(mount, state, holder.carrier.credential, FREE_STATEID(holder.stateid));
  });
}
