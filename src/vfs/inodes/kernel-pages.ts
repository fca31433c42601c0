import type { Timer } from '../../base/clock.ts';
import type { KernelSize } from './kernel-size.ts';

/** What the kernel has of one file's data. Only the KernelCache changes it. */
export class KernelPages {
  /** Moves on whenever the pages go out of date. */
  generation = 0;
  /** The last generation whose predecessors the kernel has surely dropped. */
  dropped = 0;
  due: Timer | undefined = undefined;
  /** The last invalidation, while it is under way. */
  refresh: { readonly generation: number; readonly done: Promise<void> } | undefined = undefined;
  /** The mtime that it was last offered, and the generation at that time. */
  shown: { readonly mtime: bigint; readonly generation: number } | undefined = undefined;
  /** The time of the last write(2) through the pages. */
  writtenAt: number | undefined = undefined;
  /** Absent while the kernel surely has the inode's size. */
  size: KernelSize | undefined = undefined;
}
