// The kernel writes a mapped page up to the size that it has, which may be larger than the file's by now.
import type { FileState } from '../inodes/inode.ts';

/** The largest page that Linux has. */
const LARGEST_PAGE = 65536;

/** What of a mapped page's write belongs in the file. */
export function withinFile({ inode, emptiedByOpen }: FileState, offset: bigint, data: Buffer): Buffer {
  if (emptiedByOpen && inode.size === 0n) return data.subarray(0, 0);
  const inside = Number(inode.size - offset);
  if (inside <= 0 || inside >= data.length || data.length - inside >= LARGEST_PAGE) return data;
  // Zeros fill the last page behind the end. Anything else was stored there, and is kept.
  return data.subarray(inside).some(Boolean) ? data : data.subarray(0, inside);
}
