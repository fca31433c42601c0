// Keeps the kernel's pages of a file in step with the daemon's.
import type { Mount } from './context.ts';
import type { FileState } from './file-state.ts';
import type { Inode } from './inode.ts';
import type { OpenFile } from './open-file.ts';

/** Forgets the file's clean data here, and soon in the kernel. */
export function dropData(mount: Mount, inode: Inode): void {
  const { state } = inode;
  if (!state) return;
  // A change of ours whose attributes are yet to come can still hide another's.
  state.unverified &&= state.changing > 0 || state.changeExpected;
  state.data.invalidate();
  outdateKernelPages(mount, state);
}

export function kernelPagesOutdated(state: FileState): boolean {
  return state.kernelGeneration < state.generation;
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

/** Resolves when the kernel has no outdated page. No read or write may wait for this. */
export async function refreshKernelPages(mount: Mount, state: FileState): Promise<void> {
  state.invalidationDue?.cancel();
  state.invalidationDue = undefined;
  if (!kernelPagesOutdated(state)) return;
  const { generation } = state;
  await mount.kernel.invalidateData(state.inode.node);
  state.kernelGeneration = Math.max(state.kernelGeneration, generation);
}
