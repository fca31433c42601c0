// Gives the server the opens and locks that so far exist only here: on a recall, and in recovery.
// The server allows one lease for either (RFC 8881 sections 8.4.2.1 and 10.4.5), so they go in batches.
import { ErrnoError } from '../../base/errors.ts';
import { BatchSender } from '../../client/calls/batch-sender.ts';
import type { Send } from '../../client/compound-sender.ts';
import type { Request } from '../../protocol/operation.ts';
import { PUTFH } from '../../protocol/operations/names.ts';
import { DelegationType, LOCK, LockType, type OpenClaim } from '../../protocol/operations/state.ts';
import type { NfsError } from '../../protocol/status.ts';
import { MAX_UINT64, type Stateid } from '../../protocol/types.ts';
import type { Caches } from '../attributes/caches.ts';
import { dropData } from '../attributes/trust.ts';
import { type FileLock, LOCK_TO_END } from '../file-system.ts';
import type { FileState, OpenFile } from '../inodes/inode.ts';
import type { LockHolder } from '../locks/lock-holders.ts';
import type { ServerState } from '../server/server-state.ts';
import { closeLateOpen } from './deferred-releases.ts';
import { claimByHandle, openExisting, refusesForm } from './open-fallbacks.ts';
import { newest, noteOpen, type OpenResult, openRequest, ownerOf, wishOf } from './open-request.ts';

const OPEN_BYTES = { args: 80, result: 64 };
const LOCK_BYTES = { args: 96, result: 16 };

export function wireRange(lock: FileLock): { offset: bigint; length: bigint } {
  return { offset: lock.start, length: lock.end >= LOCK_TO_END ? MAX_UINT64 : lock.end - lock.start + 1n };
}

export function lockTypeOf(lock: FileLock, waiting = false): number {
  if (lock.type === 'write') return waiting ? LockType.WRITEW : LockType.WRITE;
  return waiting ? LockType.READW : LockType.READ;
}

export function lockRequest(
  holder: LockHolder<OpenFile>,
  lock: FileLock,
  how: { reclaim?: boolean; waiting?: boolean },
): Request<Stateid> {
  const { openStateid, inode } = holder.anchor;
  if (holder.where === 'lost') throw new ErrnoError('EIO', 'a lock on the file was lost');
  if (!openStateid) throw new ErrnoError('ENOLCK', 'the file is no longer open on the server');
  const owner = { clientid: inode.server.client.clientid, owner: holder.owner };
  return LOCK({
    lockType: lockTypeOf(lock, how.waiting),
    reclaim: how.reclaim ?? false,
    ...wireRange(lock),
    locker: holder.stateid
      ? { kind: 'existing', lockStateid: holder.stateid, lockSeqid: 0 }
      : { kind: 'new', openSeqid: 0, openStateid, lockSeqid: 0, owner },
  });
}

export function setLockStateid(holder: LockHolder<OpenFile>, stateid: Stateid | undefined): void {
  holder.anchor.state.locks?.holders.setStateid(holder, stateid && newest(stateid));
}

export interface Transfer {
  readonly send: Send;
  readonly reclaim: boolean;
  /** Once this is false nothing more is sent, and no lock counts as refused. */
  current?(): boolean;
  /** The delegation that is being returned. */
  readonly under?: Stateid;
  /** For a reclaim: the type of the delegation that this open is to ask for. */
  delegationType?(file: OpenFile): number;
  /** There is no result if the server refused. */
  opened?(file: OpenFile, result: OpenResult | undefined): void;
  /** The server has granted all of this holder's ranges. */
  locked?(holder: LockHolder<OpenFile>): void;
}

/** Sends the files' local opens and locks. Locks go first, with their opens: other opens can be made again later. */
export function transferState(
  caches: Caches,
  { client }: ServerState<FileState>,
  states: Iterable<FileState>,
  transfer: Transfer,
): Promise<void> {
  const batches = new BatchSender(client, transfer.send);
  for (const state of states) {
    for (const file of state.opens) {
      const holders = state.locks?.holders.anchoredAt(file).filter(isLocal) ?? [];
      const sendLocks = (): void => {
        for (const holder of holders) addLocks(caches, batches, transfer, holder);
      };
      if (file.openStateid) sendLocks();
      else addOpen(caches, batches, transfer, file, holders.length > 0 ? sendLocks : undefined);
    }
  }
  return batches.run();
}

function isLocal({ where, ranges }: LockHolder<OpenFile>): boolean {
  return where === 'local' && !ranges.empty;
}

function addOpen(
  caches: Caches,
  batches: BatchSender,
  transfer: Transfer,
  file: OpenFile,
  sendLocks: (() => void) | undefined,
): void {
  const { state, credential, fileHandle, inode } = file;
  const { server, volume } = inode;
  const { send, under, reclaim } = transfer;
  const wanted = (): boolean =>
    transfer.current?.() !== false &&
    !file.openStateid &&
    state.opens.has(file) &&
    (transfer.reclaim || file.onServer !== 'abandoned' || state.delegation !== undefined);
  // The file may have been closed here meanwhile.
  const adopt = (result: OpenResult): void => {
    if (state.opens.has(file)) noteOpen(file, result.stateid);
    else
      closeLateOpen(server, credential, fileHandle, { ...result, delegation: { kind: 'none' } }, file.owner);
  };
  const request = (claim: OpenClaim): Request<OpenResult> =>
    openRequest(server, ownerOf(file).name, file.shareAccess, claim, wishOf(volume.lacking, false));
  const claim = (): OpenClaim =>
    reclaim
      ? { kind: 'previous', delegationType: transfer.delegationType?.(file) ?? DelegationType.NONE }
      : (claimByHandle(volume.lacking, under) ??
        (under ? { kind: 'delegCurFh', stateid: under } : { kind: 'fh' }));
  const instead = async (refusal: NfsError): Promise<OpenResult | undefined> => {
    if (!refusesForm(refusal)) return undefined;
    const late = (result: OpenResult | undefined): void => result && adopt(result);
    if (!reclaim) {
      const { shareAccess } = file;
      const opening = { inode, credential, owner: ownerOf(file), shareAccess, under, send, late };
      return (await openExisting(caches, opening, []))[0];
    }
    if (!transfer.delegationType?.(file)) return undefined;
    const plain = { kind: 'previous', delegationType: DelegationType.NONE } as const;
    return (await send(credential, () => [PUTFH(fileHandle), request(plain)]))[1];
  };
  file.reopenings++;
  batches.add<OpenResult>(
    {
      credential,
      fileHandle,
      bytes: OPEN_BYTES,
      wanted,
      request: () => request(claim()),
      instead,
      settled(result: OpenResult | undefined): void {
        file.reopenings--;
        if (result) adopt(result);
        if (result || wanted()) transfer.opened?.(file, result);
        sendLocks?.();
      },
      late: adopt,
    },
    sendLocks ? 'first' : 'last',
  );
}

function addLocks(
  caches: Caches,
  batches: BatchSender,
  transfer: Transfer,
  holder: LockHolder<OpenFile>,
): void {
  const { anchor } = holder;
  const pending = (): boolean => transfer.current?.() !== false && holder.where === 'local';
  const wanted = (): boolean => pending() && anchor.openStateid !== undefined;
  const ranges = holder.ranges.within();
  let left = ranges.length;
  const add = (range: FileLock): void =>
    batches.add<Stateid>({
      credential: anchor.credential,
      fileHandle: anchor.fileHandle,
      bytes: LOCK_BYTES,
      wanted,
      request: () => lockRequest(holder, range, { reclaim: transfer.reclaim }),
      settled(stateid: Stateid | undefined): void {
        if (!stateid) {
          if (pending()) loseLocks(caches, holder);
          return;
        }
        setLockStateid(holder, stateid);
        if (--left === 0 && pending()) transfer.locked?.(holder);
        for (const next of ranges.splice(0)) add(next);
      },
      late: (stateid: Stateid): void => setLockStateid(holder, stateid),
    });
  // The first LOCK goes ahead, for the stateid that the others need. They go from the highest down,
  // which spares a Linux server a walk along the owner's sorted list.
  const first = ranges.pop();
  if (first) add(first);
}

/** Another client may have held the lock meanwhile, so it is not taken again (RFC 8881 section 8.4.3). */
export function loseLocks(caches: Caches, holder: LockHolder<OpenFile>): void {
  if (holder.where === 'lost' || holder.ranges.empty) return;
  const { inode, state } = holder.anchor;
  state.locks?.holders.markLost(holder);
  for (const file of holder.files) file.lostLocks++;
  caches.log.error(`lost a lock on ${inode.path}; its holder gets EIO until it unlocks or closes the file`);
  dropData(caches, inode, 'lost_state');
  state.locks?.waiters.wakeOwner(holder.kernelOwner);
}
