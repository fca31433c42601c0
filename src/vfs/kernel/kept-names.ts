import type { ByteString } from '../../base/byte-string.ts';
import type { Inode } from '../inodes/inode.ts';

/** Names that the kernel walks without asking. Dropping one takes its directory's lock, so nobody waits for that. */
export class KeptNames {
  /** By directory, with whether each is a directory's. */
  private readonly kept = new Map<number, Map<ByteString, boolean>>();
  /** From an earlier daemon. They are indexed at their directory's first use, which keeps a takeover short. */
  private readonly inherited = new Map<number, { files: ByteString[]; directories: ByteString[] }>();
  private readonly invalidate: (parent: number, name: ByteString) => void;

  constructor(invalidate: (parent: number, name: ByteString) => void) {
    this.invalidate = invalidate;
  }

  keep(directory: Inode, name: ByteString, isDirectory: boolean): void {
    const kept = this.of(directory) ?? new Map<ByteString, boolean>();
    this.kept.set(directory.node, kept.set(name, isDirectory));
  }

  inherit({ node }: Inode, name: ByteString, isDirectory: boolean): void {
    let names = this.inherited.get(node);
    if (!names) {
      names = { files: [], directories: [] };
      this.inherited.set(node, names);
    }
    (isDirectory ? names.directories : names.files).push(name);
  }

  /** The kernel has let go of it by itself. */
  gone(directory: Inode, name: ByteString): void {
    this.of(directory)?.delete(name);
  }

  drop(directory: Inode, name: ByteString): void {
    this.invalidate(directory.node, name);
  }

  dropAll(directory: Inode, withDirectories: boolean): void {
    for (const [name, isDirectory] of this.of(directory) ?? []) {
      if (isDirectory && !withDirectories) continue;
      this.gone(directory, name);
      this.drop(directory, name);
    }
  }

  evicted(inode: Inode): void {
    if (inode.parent && inode.name !== undefined) this.gone(inode.parent, inode.name);
    this.kept.delete(inode.node);
    this.inherited.delete(inode.node);
  }

  private of({ node }: Inode): Map<ByteString, boolean> | undefined {
    const names = this.inherited.get(node);
    if (!names) return this.kept.get(node);
    this.inherited.delete(node);
    const kept = this.kept.get(node) ?? new Map<ByteString, boolean>();
    for (const name of names.files) kept.set(name, false);
    for (const name of names.directories) kept.set(name, true);
    this.kept.set(node, kept);
    return kept;
  }
}
