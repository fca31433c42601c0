// Keeps a long write from filling the kernel's memory with pages that it would never use.
import type { OpenFile } from '../inodes/inode.ts';
import type { KernelCache } from './kernel-cache.ts';

/** Pages go in pieces of this size, a whole piece behind the writer. */
const PIECE = 8n << 20n;

/**
 * For each write that is copied to the kernel's pages. The next read, stat or open drops them all, since
 * the file's time has moved. Dropped early, the same few pages serve the whole stream.
 */
export function dropPagesBehindWriter(kernel: KernelCache, file: OpenFile, start: bigint, end: bigint): void {
  if (start !== file.writtenTo) file.pagesFrom = start;
  file.writtenTo = end;
  if (end - file.pagesFrom < 2n * PIECE) return;
  // A mapping does use them, and shows by its reads.
  for (const other of file.state.opens) if (other.reader) return;
  kernel.shedPages(file.inode, file.pagesFrom, PIECE);
  file.pagesFrom += PIECE;
}
