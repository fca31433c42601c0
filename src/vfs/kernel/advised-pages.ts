// What advice does to the kernel's pages, above the daemon's cache.
import { adviceOf } from '../../base/advice.ts';
import type { FileState, OpenFile } from '../inodes/inode.ts';
import type { KernelCache } from './kernel-cache.ts';

const DONTCACHE = adviceOf('sequential_dontcache');

/** Pages go in pieces of this size, a whole piece behind the reader, whose own the kernel has read ahead. */
const PIECE = 8n << 20n;

/** The kernel reads ahead by its own guess, which only a file that bypasses its pages escapes. */
export function adviceBypassesKernel(kernel: KernelCache, state: FileState): boolean {
  return kernel.traits.mapsDirectFiles === true && state.data.limitsReadAhead;
}

/** For each read that fills the kernel's pages. Under `sequential_dontcache` a scan leaves few of them. */
export function dropPagesBehind(
  kernel: KernelCache,
  { state, inode }: OpenFile,
  offset: bigint,
  length: number,
): void {
  if (!(state.data.adviceAt(offset) & DONTCACHE)) return;
  const reached = (offset + BigInt(length)) / PIECE;
  const start = (reached - 2n) * PIECE;
  if (reached === offset / PIECE || start < 0n || !(state.data.adviceAt(start) & DONTCACHE)) return;
  kernel.shedPages(inode, start, PIECE);
}
