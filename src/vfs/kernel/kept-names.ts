import type { ByteString } from '../../base/byte-string.ts';
import type { Inode } from '../inodes/inode.ts';

/** Names that the kernel walks without asking. Dropping one takes its directory's lock, so nobody waits for that. */
export class KeptNames {
  /** By directory, with whether each is a directory's. */
  private readonly kept = new Map<number, Map<ByteString, boolean>>();
  private readonly invalidate: (parent: number, name: ByteString) => void;

  constructor(invalidate: (parent: number, name: ByteString) => void) {
    this.invalidate = invalidate;
  }

  keep(directory: Inode, name: ByteString, isDirectory: boolean): void {
    const kept = this.kept.get(directory.node) ?? new Map<ByteString, boolean>();
    this.kept.set(directory.node, kept.set(name, isDirectory));
  }

  /** The kernel has let go of it by itself. */
  gone(directory: Inode, name: ByteString): void {
    this.kept.get(directory.node)?.delete(name);
  }

  drop(directory: Inode, name: ByteString): void {
    this.invalidate(directory.node, name);
  }

  dropAll(directory: Inode, withDirectories: boolean): void {
    for (const [name, isDirectory] of this.kept.get(directory.node) ?? []) {
      if (isDirectory && !withDirectories) continue;
      this.gone(directory, name);
      this.drop(directory, name);
    }
  }

  evicted(inode: Inode): void {
    if (inode.parent && inode.name !== undefined) this.gone(inode.parent, inode.name);
    this.kept.delete(inode.node);
  }
}
