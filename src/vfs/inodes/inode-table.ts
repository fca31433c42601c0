import { LRUCache } from 'lru-cache';
import { ErrnoError } from '../../base/errors.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import type { FileHandle } from '../../protocol/types.ts';
import { ROOT_NODE } from '../file-system.ts';
import type { ExportInfo } from '../server/export.ts';
import type { Volume } from '../server/volume.ts';
import { type FileState, formatOf, Inode } from './inode.ts';
import { InodeNumbers } from './inode-numbers.ts';

/** Inodes that a listing brought and the kernel has not asked for. */
const UNCLAIMED_LIMIT = 16384;

/** The inodes in use, by node number and by file handle. */
export class InodeTable {
  readonly root: Inode;
  readonly numbers: InodeNumbers;
  private readonly byNode = new Map<number, Inode>();
  /** Not by volume: a file keeps its handle when the server comes back with another `fsid`. */
  private readonly byHandle = new Map<FileHandle, Inode>();
  private readonly rootVolume: Volume<FileState>;
  /** The export's other file systems that have inodes in use, by `fsid`. */
  private readonly volumes = new Map<string, Volume<FileState>>();
  private readonly unclaimed: LRUCache<number, Inode>;
  private readonly evicted: (inode: Inode) => void;
  private nextNode = ROOT_NODE;
  private lastHandle = 0;

  constructor(
    volume: Volume<FileState>,
    { rootHandle, rootAttributes }: ExportInfo,
    evicted: (inode: Inode) => void,
  ) {
    this.rootVolume = volume;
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
    const volume = this.volumeOf(attributes.fsid);
    const node = this.nextNode++;
    const number = this.numbers.of(attributes.fsid, attributes.fileid ?? BigInt(node));
    const inode = new Inode(volume, node, fileHandle, number, format);
    this.byNode.set(node, inode);
    this.byHandle.set(fileHandle, inode);
    volume.inodeCount++;
    this.unclaimed.set(node, inode);
    return inode;
  }

  /** Numbers open files and directories, and with them the open-owners and lock-owners on the wire. */
  nextHandle(): number {
    return ++this.lastHandle;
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

  private volumeOf(fsid: Attributes['fsid']): Volume<FileState> {
    if (this.numbers.isRootSystem(fsid)) return this.rootVolume;
    const key = `${fsid?.major} ${fsid?.minor}`;
    const volume = this.volumes.get(key) ?? this.rootVolume.below();
    this.volumes.set(key, volume);
    return volume;
  }

  private evictIfUnused(inode: Inode): void {
    if (inode.lookups > 0 || !this.byNode.delete(inode.node)) return;
    this.retireHandle(inode);
    if (--inode.volume.inodeCount === 0)
      for (const [key, each] of this.volumes) if (each === inode.volume) this.volumes.delete(key);
    this.evicted(inode);
  }
}
