// The inodes that stand for referrals. A lookup finds one by its number and never by its handle, since the same
// directory may also be reached in another way, and the kernel lets a directory have only one name.
import { type ByteString, NO_BYTES } from '../../base/byte-string.ts';
import type { FileHandle } from '../../protocol/types.ts';
import type { Inode } from './inode.ts';

/** That of a referral which has not been entered. */
export const NO_HANDLE: FileHandle = NO_BYTES;

export class JunctionTable {
  /** The path on its server, for when the handle expires. */
  readonly paths = new WeakMap<Inode, readonly ByteString[]>();
  private readonly byNode = new Map<number, Inode>();
  private readonly byNumber = new Map<bigint, Inode>();
  /** By `handleKey`. */
  private readonly byHandle = new Map<string, Inode>();

  at(node: number): Inode | undefined {
    return this.byNode.size > 0 ? this.byNode.get(node) : undefined;
  }

  withNumber(ino: bigint): Inode | undefined {
    return this.byNumber.get(ino);
  }

  withHandleKey(key: string): Inode | undefined {
    return this.byHandle.size > 0 ? this.byHandle.get(key) : undefined;
  }

  isEntered(junction: Inode): boolean {
    return junction.fileHandle !== NO_HANDLE;
  }

  add(junction: Inode, key: string): void {
    this.byNode.set(junction.node, junction);
    this.byNumber.set(junction.ino, junction);
    if (this.isEntered(junction)) this.byHandle.set(key, junction);
  }

  remove(junction: Inode, key: string): void {
    if (!this.byNode.delete(junction.node)) return;
    this.byNumber.delete(junction.ino);
    if (this.byHandle.get(key) === junction) this.byHandle.delete(key);
  }
}
