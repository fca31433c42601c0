// Keeps the kernel's pages and size of a file in step with the daemon's.
import { ShareAccess } from '../../protocol/operations/state.ts';
import type { Mount } from '../calls/mount.ts';
import { type FileState, stateOf } from '../file-state.ts';
import type { Inode } from '../inodes/inode.ts';
import { KernelSize } from '../inodes/kernel-size.ts';
import type { OpenFile } from '../state/open-request.ts';

/** Forgets the file's clean data here, and soon in the kernel. */
export function dropData(mount: Mount, inode: Inode): void {
  const { state } = inode;
  if (!state) return;
  // A change of ours whose attributes are yet to come can still hide another's.
  state.unverified &&= state.changing > 0 || state.changeExpected;
  state.data.invalidate();
  outdateKernelPages(mount, state);
}

/** Sets a size that the server has shown. */
export function takeSize(mount: Mount, inode: Inode, size: bigint): void {
  const before = inode.size;
  inode.size = size;
  if (size === before || !inode.isRegular || inode.lookups === 0) return;
  const state = stateOf(mount, inode);
  doubtKernelSize(mount, state, before)?.allow(size);
  // The kernel follows a truncate or a fallocate by itself.
  if (!state.reshaping.busy) outdateKernelPages(mount, state);
}

/** For a size that the kernel has, or may still have, though it is no longer the inode's. */
export function doubtKernelSize(mount: Mount, state: FileState, size: bigint): KernelSize | undefined {
  if (mount.kernel.raiseSize) state.kernelSize ??= new KernelSize(size);
  state.kernelSize?.remember(size);
  return state.kernelSize;
}

export function forgetKernelSize(mount: Mount, inode: Inode | undefined): void {
  if (!inode?.isRegular) return;
  const state = stateOf(mount, inode);
  doubtKernelSize(mount, state, inode.size)?.allowAny();
  outdateKernelPages(mount, state);
}

/** The kernel has seen a call extend the file to `end`. */
export function noteKernelExtended(state: FileState, end: bigint): void {
  state.kernelSize?.extend(end, state.inode.size);
  if (state.kernelSize?.isSurely(state.inode.size)) state.kernelSize = undefined;
}

export function kernelSizeShort({ kernelSize, inode }: FileState): boolean {
  return kernelSize?.mayBeBelow(inode.size) ?? false;
}

export function kernelPagesOutdated(state: FileState): boolean {
  return state.kernelGeneration < state.generation || kernelSizeShort(state);
}

/** With the bytes that an open has just read, before its reply. The program's read then needs no request. */
export function fillKernelPages(mount: Mount, { state, direct }: OpenFile, data: Buffer): void {
  // A read through another descriptor holds its pages locked until this thread answers it.
  if (direct || state.opens.size > 1 || kernelPagesOutdated(state) || state.data.unflushed) return;
  if (BigInt(data.length) === state.inode.size) mount.kernel.offerData?.(state.inode.node, data);
}

/** The next open drops the kernel's pages. For files that are open already, an invalidation follows. */
export function outdateKernelPages(mount: Mount, state: FileState): void {
  state.generation++;
  if (state.opens.size === 0 || state.invalidationDue) return;
  // Not at once: the kernel discards the attributes in a reply that an invalidation has overtaken.
  state.invalidationDue = mount.clock.after(1, () => void refreshKernelPages(mount, state));
}

/** Stores through a mapping reach the daemon only at write-back, which dropping the pages brings about. */
export async function collectMappedStores(mount: Mount, state: FileState | undefined): Promise<void> {
  for (const file of state?.opens ?? []) {
    if (file.shareAccess === ShareAccess.BOTH && !file.releasing)
      return mount.kernel.invalidateData(file.inode.node);
  }
}

/** Resolves when the kernel has no outdated page, and all of the size. No read or write may wait for this. */
export async function refreshKernelPages(mount: Mount, state: FileState): Promise<void> {
  state.invalidationDue?.cancel();
  state.invalidationDue = undefined;
  if (!kernelPagesOutdated(state)) return;
  // A second invalidation for the same change could overtake the reply that brings the kernel a smaller size.
  if (state.refresh?.generation === state.generation) return state.refresh.done;
  const refresh = { generation: state.generation, done: invalidateAndResize(mount, state) };
  state.refresh = refresh;
  await refresh.done;
  if (state.refresh === refresh) state.refresh = undefined;
}

async function invalidateAndResize(mount: Mount, state: FileState): Promise<void> {
  const { generation } = state;
  await mount.kernel.invalidateData(state.inode.node);
  // Only now: a larger size would bare the zeros behind the old end in the last page.
  if (kernelSizeShort(state)) {
    const { size, node } = state.inode;
    await mount.kernel.raiseSize?.(node, size);
    // A truncate may have overtaken it.
    if (state.inode.size < size) doubtKernelSize(mount, state, size)?.allow(state.inode.size);
    noteKernelExtended(state, size);
  }
  state.kernelGeneration = Math.max(state.kernelGeneration, generation);
}
