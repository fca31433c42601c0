import { createHash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { ErrnoError } from '../../base/errors.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import type { FileHandle } from '../../protocol/types.ts';
import { ROOT_NODE } from '../file-system.ts';
import type { ExportInfo } from '../server/export.ts';
import type { Volume } from '../server/volume.ts';
import { fsidText } from '../server/volume-info.ts';
import { type FileState, formatOf, Inode } from './inode.ts';
import { InodeNumbers } from './inode-numbers.ts';
import { RenewedHandles } from './renewed-handles.ts';
import { TwinHandles } from './twin-handles.ts';

/** Inodes that a listing brought and the kernel has not asked for. */
const UNCLAIMED_LIMIT = 16384;
/** File systems that are remembered though none of their inodes is in use. */
const IDLE_VOLUMES = 256;

/** For a file system without file IDs. */
function fileidOf(fileHandle: FileHandle): bigint {
  return BigInt(createHash('sha256').update(fileHandle, 'latin1').digest().readUIntBE(0, 6) || 1);
}

/** The inodes in use, by node number and by file handle. */
export class InodeTable {
  readonly root: Inode;
  readonly numbers: InodeNumbers;
  readonly renewed = new RenewedHandles();
  readonly twins = new TwinHandles();
  private readonly byNode = new Map<number, Inode>();
  /** Not by volume: a file keeps its handle when the server comes back with another `fsid`. */
  private readonly byHandle = new Map<FileHandle, Inode>();
  /** By `fsid`. */
  private readonly volumes = new Map<string, Volume<FileState>>();
  private readonly idleVolumes = new Set<Volume<FileState>>();
  private readonly unclaimed: LRUCache<number, Inode>;
  private readonly evicted: (inode: Inode) => void;
  private nextNode = ROOT_NODE;
  private lastHandle = 0;

  constructor(
    volume: Volume<FileState>,
    { rootHandle, rootAttributes }: ExportInfo,
    evicted: (inode: Inode) => void,
  ) {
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
    this.root = this.obtain(rootHandle, rootAttributes, volume);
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
    return (
      this.byHandle.get(fileHandle) ?? this.renewed.inodeOf(fileHandle) ?? this.twins.inodeOf(fileHandle)
    );
  }

  volumeWith(fsid: Attributes['fsid']): Volume<FileState> | undefined {
    return this.volumes.get(fsidText(fsid));
  }

  /** The root's comes first. */
  allVolumes(): Volume<FileState>[] {
    return [...this.volumes.values()];
  }

  /** The inode of a file handle, made in `volume` if need be. The caller applies the attributes. */
  obtain(fileHandle: FileHandle, attributes: Attributes, volume: Volume<FileState>): Inode {
    const format = formatOf(attributes.type);
    const known = this.withHandle(fileHandle);
    if (known?.format === format) return known;
    const node = this.nextNode++;
    const number = this.numbers.of(attributes.fsid, attributes.fileid ?? fileidOf(fileHandle));
    const inode = new Inode(volume, node, fileHandle, number, format);
    this.byNode.set(node, inode);
    this.byHandle.set(fileHandle, inode);
    if (inode.isRegular && !volume.info.uniqueHandles) this.twins.watch(inode);
    if (volume.inodeCount++ === 0) {
      this.volumes.set(fsidText(volume.info.fsid), volume);
      this.idleVolumes.delete(volume);
    }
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
    this.renewed.retire(inode);
    this.twins.retire(inode);
  }

  private keepIdle(volume: Volume<FileState>): void {
    if (this.idleVolumes.add(volume).size <= IDLE_VOLUMES) return;
    const oldest = this.idleVolumes.values().next().value as Volume<FileState>;
    this.idleVolumes.delete(oldest);
    this.volumes.delete(fsidText(oldest.info.fsid));
  }

  private evictIfUnused(inode: Inode): void {
    if (inode.lookups > 0 || !this.byNode.delete(inode.node)) return;
    this.retireHandle(inode);
    this.renewed.evicted(inode);
    if (--inode.volume.inodeCount === 0) this.keepIdle(inode.volume);
    this.evicted(inode);
  }
}
