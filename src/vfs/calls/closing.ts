// fsync and close: where the promise of durability is kept.
import { CLOSE } from '../../protocol/operations/state.ts';
import type { Soon } from '../file-system.ts';
import type { FileState, OpenFile } from '../inodes/inode.ts';
import { removeSillyNames } from '../names/removal.ts';
import { deferRelease } from '../state/deferred-releases.ts';
import { endLockOwner } from '../state/locks.ts';
import type { Mount } from './mount.ts';
import { settleOwedTimes } from './set-attributes.ts';

export async function store(mount: Mount, state: FileState): Promise<void> {
  if (state.timesOwed) await settleOwedTimes(mount, state);
  await state.data.flush();
  if (state.refusal) await state.resizing.busy;
}

/** Once the program has heard of a refusal, it must not read the refused data back from the kernel's pages. */
async function storeForProgram(mount: Mount, file: OpenFile): Promise<void> {
  await store(mount, file.state);
  if (file.writeErrors.pending) await mount.kernel.refresh(file.inode, 'fsync or close');
}

export function fsync(mount: Mount, file: OpenFile, thread: number): Promise<void> {
  return file.writeErrors.reportToFsync(storeForProgram(mount, file), thread);
}

/** Each close(2) of a descriptor. */
export function flush(mount: Mount, file: OpenFile, lockOwner: bigint): Soon<void> {
  const { state } = file;
  mount.kernel.used(file);
  const hasLocks = state.locks?.holders.has(lockOwner);
  if (!file.writable && !hasLocks && !state.timesOwed) return undefined;
  return (async (): Promise<void> => {
    await storeForProgram(mount, file);
    if (hasLocks) await endLockOwner(state, lockOwner);
    if (file.writable) file.writeErrors.reportToClose();
  })();
}

/** The last close. It never rejects. */
export function release(mount: Mount, file: OpenFile): Promise<void> {
  if (file.closing) return file.closing;
  const closing = file.inode.server.tasks.run(
    'close a file',
    Promise.resolve().then(() => close(mount, file)),
  );
  file.beginClose(closing);
  if (file.state.sillyNames.length > 0) {
    const { lastCloses } = mount.sillyRenames;
    lastCloses.add(closing);
    void closing.then(() => lastCloses.delete(closing));
  }
  return closing;
}

async function close(mount: Mount, file: OpenFile): Promise<void> {
  const { state, inode } = file;
  file.timesDue?.cancel();
  try {
    if (file.reader) await file.reader.close();
    // Mapped pages are written after the last FLUSH.
    if (file.writable || state.timesOwed) await store(mount, file.state);
    // The kernel sends no unlock for flock and open-file-description locks.
    for (const { kernelOwner } of state.locks?.holders.anchoredAt(file) ?? [])
      await endLockOwner(state, kernelOwner);
  } finally {
    // A recall may be turning this very file into server state.
    while (state.locks?.mutex.busy) await state.locks.mutex.busy;
    for (const { kernelOwner } of state.locks?.holders.anchoredAt(file) ?? [])
      state.locks?.holders.delete(kernelOwner);
    if (state.striped && state.opens.size === 1) {
      state.striped.close((request) => deferRelease(state, file.credential, request));
      state.striped = undefined;
    }
    if (file.openStateid) {
      inode.server.lastReleased.set(file.openStateid.other, true);
      deferRelease(state, file.credential, CLOSE({ seqid: 0, stateid: file.openStateid }), file.owner);
    } else if (file.owner && file.reopenings === 0) inode.server.openOwners.free(file.owner);
    file.endClose();
    state.remove(file);
    mount.files.delete(file.handle);
    if (state.opens.size === 0) {
      state.locks = undefined;
      if (state.sillyNames.length > 0) await removeSillyNames(mount, state);
    }
    mount.inodes.forget(inode, 1);
  }
}
