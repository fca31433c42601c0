import { LRUCache } from 'lru-cache';
import { ErrnoError } from '../../base/errors.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import type { FileHandle } from '../../protocol/types.ts';
import { ROOT_NODE } from '../file-system.ts';
import { formatOf, Inode } from './inode.ts';
import { InodeNumbers } from './inode-numbers.ts';

/** Inodes that a listing brought and the kernel has not asked for. */
const UNCLAIMED_LIMIT = 16384;

/** The inodes in use, by node number and by file handle. */
export class InodeTable {
  readonly root: Inode;
  readonly numbers: InodeNumbers;
  private readonly byNode = new Map<number, Inode>();
  private readonly byHandle = new Map<FileHandle, Inode>();
  private readonly unclaimed: LRUCache<number, Inode>;
  private readonly evicted: (inode: Inode) => void;
  private nextNode = ROOT_NODE;

  constructor(rootHandle: FileHandle, rootAttributes: Attributes, evicted: (inode: Inode) => void) {
    this.numbers = new InodeNumbers(rootAttributes.fsid);
    this.evicted = evicted;
    this.unclaimed = new LRUCache({
      // Unlike `max`, this takes no memory in advance.
      maxSize: UNCLAIMED_LIMIT,
      sizeCalculation: (): number => 1,
      dispose: (inode: Inode, _: number, reason: LRUCache.DisposeReason): void => {
        if (reason === 'evict') this.evictIfUnused(inode);
      },
    });
    this.root = this.obtain(rootHandle, rootAttributes);
    this.hold(this.root);
  }

  get size(): number {
    return this.byNode.size;
  }

  all(): IterableIterator<Inode> {
    return this.byNode.values();
  }

  find(node: number): Inode | undefined {
    return this.byNode.get(node);
  }

  get(node: number): Inode {
    const inode = this.byNode.get(node);
    if (!inode) throw new ErrnoError('ESTALE');
    return inode;
  }

  withHandle(fileHandle: FileHandle): Inode | undefined {
    return this.byHandle.get(fileHandle);
  }

  /** The inode of a file handle, made if need be. The caller applies the attributes. */
  obtain(fileHandle: FileHandle, attributes: Attributes): Inode {
    const format = formatOf(attributes.type);
    const known = this.byHandle.get(fileHandle);
    if (known?.format === format) return known;
    const node = this.nextNode++;
    const inode = new Inode(
      node,
      fileHandle,
      this.numbers.of(attributes.fsid, attributes.fileid ?? BigInt(node)),
      format,
    );
    inode.onRootSystem = this.numbers.isRootSystem(attributes.fsid);
    this.byNode.set(node, inode);
    this.byHandle.set(fileHandle, inode);
    this.unclaimed.set(node, inode);
    return inode;
  }

  hold(inode: Inode): void {
    if (inode.lookups++ === 0) this.unclaimed.delete(inode.node);
  }

  forget(inode: Inode, count: number): void {
    if (inode === this.root) return;
    inode.lookups = Math.max(0, inode.lookups - count);
    if (inode.lookups > 0) return;
    this.unclaimed.delete(inode.node);
    this.evictIfUnused(inode);
  }

  /** The file is gone, so if the server shows its handle again, that is another file. */
  retireHandle(inode: Inode): void {
    if (this.byHandle.get(inode.fileHandle) === inode) this.byHandle.delete(inode.fileHandle);
  }

  private evictIfUnused(inode: Inode): void {
    if (inode.lookups > 0 || !this.byNode.delete(inode.node)) return;
    this.retireHandle(inode);
    this.evicted(inode);
  }
}
