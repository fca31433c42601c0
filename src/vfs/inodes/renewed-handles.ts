// An inode keeps the handle that it was made with. Where that has expired, calls go out with the one kept here.
import type { ByteString } from '../../base/byte-string.ts';
import type { FileHandle } from '../../protocol/types.ts';
import { handleKey } from './handle-key.ts';
import type { Inode } from './inode.ts';

export class RenewedHandles {
  private readonly handles = new Map<Inode, FileHandle>();
  private readonly inodes = new Map<string, Inode>();
  /** By directory and name, where handles are volatile: a new handle under such a name may be of the same file. */
  private readonly byPlace = new Map<string, Inode>();
  private readonly places = new Map<Inode, string>();

  get any(): boolean {
    return this.handles.size > 0;
  }

  of(inode: Inode): FileHandle | undefined {
    return this.handles.get(inode);
  }

  inodeOf(handle: FileHandle, serverKey: string): Inode | undefined {
    return this.inodes.size > 0 ? this.inodes.get(handleKey(handle, serverKey)) : undefined;
  }

  set(inode: Inode, handle: FileHandle): void {
    this.retire(inode);
    this.handles.set(inode, handle);
    this.inodes.set(handleKey(handle, inode.server.key), inode);
  }

  /** The inode that was last seen under this name. */
  at(directory: Inode, name: ByteString): Inode | undefined {
    const inode = this.byPlace.size > 0 ? this.byPlace.get(`${directory.node}/${name}`) : undefined;
    return inode?.parent === directory && inode.name === name && !inode.removal ? inode : undefined;
  }

  named(inode: Inode, directory: Inode, name: ByteString): void {
    const place = `${directory.node}/${name}`;
    this.leavePlace(inode);
    this.byPlace.set(place, inode);
    this.places.set(inode, place);
  }

  retire(inode: Inode): void {
    const handle = this.of(inode);
    const { key } = inode.server;
    if (handle !== undefined && this.inodeOf(handle, key) === inode)
      this.inodes.delete(handleKey(handle, key));
  }

  evicted(inode: Inode): void {
    this.handles.delete(inode);
    this.leavePlace(inode);
  }

  private leavePlace(inode: Inode): void {
    const place = this.places.get(inode);
    if (place === undefined) return;
    if (this.byPlace.get(place) === inode) this.byPlace.delete(place);
    this.places.delete(inode);
  }
}
