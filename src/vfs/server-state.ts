// Gives the server the opens and locks that so far exist only here: on a recall, and in recovery.
import { ErrnoError } from '../base/errors.ts';
import type { Send } from '../client/compound-sender.ts';
import type { Request } from '../protocol/operation.ts';
import { PUTFH } from '../protocol/operations/names.ts';
import { CLOSE, LOCK, LockType, type OpenClaim } from '../protocol/operations/state.ts';
import { MAX_UINT64, type Stateid } from '../protocol/types.ts';
import type { Mount } from './context.ts';
import { bidFarewell } from './farewells.ts';
import { type FileLock, LOCK_TO_END } from './file-system.ts';
import { dropData } from './kernel-pages.ts';
import type { LockHolder } from './lock-table.ts';
import { newest, type OpenFile, type OpenResult, openRequest } from './open-file.ts';

export function wireRange(lock: FileLock): { offset: bigint; length: bigint } {
  return { offset: lock.start, length: lock.end >= LOCK_TO_END ? MAX_UINT64 : lock.end - lock.start + 1n };
}

export function lockTypeOf(lock: FileLock, waiting = false): number {
  if (lock.type === 'write') return waiting ? LockType.WRITEW : LockType.WRITE;
  return waiting ? LockType.READW : LockType.READ;
}

export function lockRequest(
  mount: Mount,
  holder: LockHolder,
  lock: FileLock,
  how: { reclaim?: boolean; waiting?: boolean },
): Request<Stateid> {
  const { openStateid } = holder.carrier;
  if (holder.where === 'lost') throw new ErrnoError('EIO', 'a lock on the file was lost');
  if (!openStateid) throw new ErrnoError('ENOLCK', 'the file is no longer open on the server');
  const owner = { clientid: mount.client.clientid, owner: holder.owner };
  return LOCK({
    lockType: lockTypeOf(lock, how.waiting),
    reclaim: how.reclaim ?? false,
    ...wireRange(lock),
    locker: holder.stateid
      ? { kind: 'existing', lockStateid: holder.stateid, lockSeqid: 0 }
      : { kind: 'new', openSeqid: 0, openStateid, lockSeqid: 0, owner },
  });
}

/** A refusal becomes `undefined`. Anything else, such as an interrupted recovery, is passed on. */
async function unlessRefused<T>(call: Promise<T>): Promise<T | undefined> {
  try {
    return await call;
  } catch (error) {
    if (error instanceof ErrnoError) return undefined;
    throw error;
  }
}

/** Yields `undefined` if the server refuses. The file may be closed here meanwhile. */
export async function establishOpen(
  mount: Mount,
  send: Send,
  file: OpenFile,
  claim: () => OpenClaim,
): Promise<OpenResult | undefined> {
  const results = await unlessRefused(
    send(file.credential, () => [
      PUTFH(file.fileHandle),
      openRequest(mount, file.handle, file.shareAccess, claim()),
    ]),
  );
  if (!results) return undefined;
  const stateid = newest(results[1].stateid);
  if (file.state.opens.has(file)) file.openStateid = stateid;
  else bidFarewell(mount, file.state, file.credential, CLOSE({ seqid: 0, stateid }));
  return results[1];
}

/** Says whether the server granted them all. */
export async function establishLocks(
  mount: Mount,
  send: Send,
  holder: LockHolder,
  reclaim: boolean,
): Promise<boolean> {
  const { carrier } = holder;
  for (const range of holder.ranges) {
    const results = await unlessRefused(
      send(carrier.credential, () => [
        PUTFH(carrier.fileHandle),
        lockRequest(mount, holder, range, { reclaim }),
      ]),
    );
    if (!results) return false;
    holder.stateid = newest(results[1]);
  }
  holder.where = 'server';
  return true;
}

/** Another client may have held the lock meanwhile, so it is not taken again (RFC 8881 section 8.4.3). */
export function loseLocks(mount: Mount, holder: LockHolder): void {
  if (holder.where === 'lost' || holder.ranges.length === 0) return;
  const { inode, state } = holder.carrier;
  holder.where = 'lost';
  for (const file of holder.files) file.lostLocks++;
  mount.log.error(`lost a lock on ${inode.path}; its holder gets EIO until it unlocks or closes the file`);
  dropData(mount, inode);
  state.locks?.wake();
}
