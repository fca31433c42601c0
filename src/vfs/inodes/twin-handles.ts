// Where handles are not unique, only the file ID says that two of them are one file (RFC 8881 section 10.3.4).
import type { FileHandle } from '../../protocol/types.ts';
import { handleKey } from './handle-key.ts';
import type { Inode } from './inode.ts';

/** For one file. An older one is found to be its twin again when it is next seen. */
const MOST_TWINS = 16;

export class TwinHandles {
  private readonly byNumber = new Map<bigint, Inode>();
  private readonly inodes = new Map<string, Inode>();
  private readonly handles = new Map<Inode, string[]>();

  /** For a regular file that may be shown under another handle. */
  watch(inode: Inode): void {
    this.byNumber.set(inode.ino, inode);
  }

  withNumber(ino: bigint): Inode | undefined {
    return this.byNumber.get(ino);
  }

  inodeOf(handle: FileHandle, serverKey: string): Inode | undefined {
    return this.inodes.size > 0 ? this.inodes.get(handleKey(handle, serverKey)) : undefined;
  }

  add(inode: Inode, fileHandle: FileHandle): void {
    const handle = handleKey(fileHandle, inode.server.key);
    const handles = [...(this.handles.get(inode) ?? []), handle];
    if (handles.length > MOST_TWINS) this.inodes.delete(handles.shift() as string);
    this.handles.set(inode, handles);
    this.inodes.set(handle, inode);
  }

  /** The file is gone, or its own handle is, or nobody uses it. */
  retire(inode: Inode): void {
    if (this.byNumber.get(inode.ino) === inode) this.byNumber.delete(inode.ino);
    this.doubt(inode);
  }

  /** Its other handles have to be confirmed again. */
  doubt(inode: Inode): void {
    for (const handle of this.handles.get(inode) ?? []) this.inodes.delete(handle);
    this.handles.delete(inode);
  }
}
