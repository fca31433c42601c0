// fsync and close: where the promise of durability is kept.
import { CLOSE } from '../../protocol/operations/state.ts';
import type { FileState } from '../file-state.ts';
import type { Soon } from '../file-system.ts';
import { removeSillyNames } from '../names/removal.ts';
import { deferRelease } from '../state/deferred-releases.ts';
import { endLockOwner } from '../state/locks.ts';
import type { OpenFile } from '../state/open-request.ts';
import { inBackground, type Mount } from './mount.ts';
import { settleOwedTimes } from './set-attributes.ts';

export async function store(mount: Mount, state: FileState): Promise<void> {
  if (state.timesOwed) await settleOwedTimes(mount, state);
  await state.data.flush();
  if (state.refusal) await state.reshaping.busy;
}

export function fsync(mount: Mount, file: OpenFile): Promise<void> {
  return file.writeErrors.reportToFsync(store(mount, file.state));
}

/** Each close(2) of a descriptor. */
export function flush(mount: Mount, file: OpenFile, lockOwner: bigint): Soon<void> {
  const { state } = file;
  file.noteKernelUse();
  const hasLocks = state.locks?.holders.has(lockOwner);
  if (!file.writable && !hasLocks && !state.timesOwed) return undefined;
  return (async (): Promise<void> => {
    await store(mount, file.state);
    if (hasLocks) await endLockOwner(mount, state, lockOwner);
    if (file.writable) file.writeErrors.reportToClose();
  })();
}

/** The last close. It never rejects. */
export function release(mount: Mount, file: OpenFile): Promise<void> {
  if (file.releasing) return file.releasing;
  const releasing = inBackground(
    mount,
    'close a file',
    Promise.resolve().then(() => close(mount, file)),
  );
  file.releasing = releasing;
  if (file.state.sillyNames.length > 0) {
    mount.lastCloses.add(releasing);
    void releasing.then(() => mount.lastCloses.delete(releasing));
  }
  return releasing;
}

async function close(mount: Mount, file: OpenFile): Promise<void> {
  const { state, inode } = file;
  file.timesDue?.cancel();
  try {
    await file.reader?.close();
    // Mapped pages are written after the last FLUSH.
    if (file.writable || state.timesOwed) await store(mount, file.state);
    // The kernel sends no unlock for flock and open-file-description locks.
    for (const { kernelOwner } of state.locks?.holders.carriedBy(file) ?? [])
      await endLockOwner(mount, state, kernelOwner);
  } finally {
    // A recall may be turning this very file into server state.
    while (state.locks?.mutex.busy) await state.locks.mutex.busy;
    for (const { kernelOwner } of state.locks?.holders.carriedBy(file) ?? [])
      state.locks?.holders.delete(kernelOwner);
    if (file.openStateid) {
      mount.lastReleased.set(file.openStateid.other, true);
      deferRelease(mount, state, file.credential, CLOSE({ seqid: 0, stateid: file.openStateid }));
    }
    file.openStateid = undefined;
    file.abandoned = true;
    state.remove(file);
    mount.files.delete(file.handle);
    if (state.opens.size === 0) {
      state.locks = undefined;
      await removeSillyNames(mount, state);
    }
    mount.inodes.forget(inode, 1);
  }
}
