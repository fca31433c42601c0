import { createHash } from 'node:crypto';
import { constants } from 'node:fs';
import { LRUCache } from 'lru-cache';
import { ErrnoError } from '../../base/errors.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import type { FileHandle } from '../../protocol/types.ts';
import { ROOT_NODE } from '../file-system.ts';
import type { ExportInfo } from '../server/export.ts';
import type { Volume } from '../server/volume.ts';
import { fsidText } from '../server/volume-info.ts';
import { handleKey } from './handle-key.ts';
import { type FileJournal, type FileState, formatOf, Inode } from './inode.ts';
import { InodeNumbers, isJunctionNumber } from './inode-numbers.ts';
import { JunctionTable, NO_HANDLE } from './junction-table.ts';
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

function keyOf({ info, server }: Volume<FileState>): string {
  return `${fsidText(info.fsid)} ${server.key}`;
}

/** The inodes in use, by node number and by file handle. */
export class InodeTable {
  readonly root: Inode;
  readonly numbers: InodeNumbers;
  readonly renewed = new RenewedHandles();
  readonly junctions = new JunctionTable();
  readonly twins = new TwinHandles();
  journal: FileJournal | undefined = undefined;
  private readonly byNode = new Map<number, Inode>();
  /** Not by volume: a file keeps its handle when the server comes back with another `fsid`. */
  private readonly byHandle = new Map<string, Inode>();
  /** By `fsid` and server. */
  private readonly volumes = new Map<string, Volume<FileState>>();
  private readonly idleVolumes = new Set<Volume<FileState>>();
  private readonly pins = new Map<Inode, number>();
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

  withHandle(fileHandle: FileHandle, serverKey: string): Inode | undefined {
    return (
      this.plainWithHandle(fileHandle, serverKey) ??
      this.junctions.withHandleKey(handleKey(fileHandle, serverKey))
    );
  }

  volumeWith(fsid: Attributes['fsid'], serverKey: string): Volume<FileState> | undefined {
    return this.volumes.get(`${fsidText(fsid)} ${serverKey}`);
  }

  /** Those that have a volume here, the root's first. */
  allServers(): Inode['server'][] {
    return [...new Set(this.allVolumes().map(({ server }) => server))];
  }

  /** Forgets its volumes, and yields true, unless one of them has an inode. */
  forgetServer(server: Inode['server']): boolean {
    const volumes = this.allVolumes().filter((volume) => volume.server === server);
    if (volumes.some(({ inodeCount }) => inodeCount > 0)) return false;
    for (const volume of volumes) this.forgetVolume(volume);
    return true;
  }

  /** The root's comes first. */
  allVolumes(): Volume<FileState>[] {
    return [...this.volumes.values()];
  }

  /** The inode of a file handle, made in `volume` if need be. The caller applies the attributes. */
  obtain(fileHandle: FileHandle, attributes: Attributes, volume: Volume<FileState>): Inode {
    const format = formatOf(attributes.type);
    const { key } = volume.server;
    const known = this.plainWithHandle(fileHandle, key);
    if (known?.format === format && !this.junctions.at(known.node)) return known;
    const number = this.numbers.of(attributes.fsid, attributes.fileid ?? fileidOf(fileHandle), key);
    return this.insert(new Inode(volume, this.nextNode++, fileHandle, number, format));
  }

  /** For a referral that has not been entered. `volume` is that of its directory. */
  addJunction(volume: Volume<FileState>, ino: bigint): Inode {
    return this.insert(new Inode(volume, this.nextNode++, NO_HANDLE, ino, constants.S_IFDIR));
  }

  /** Another directory takes a junction's node, number and name. */
  replace(junction: Inode, volume: Volume<FileState>, fileHandle: FileHandle): Inode {
    const { node, ino, format, parent, name, lookups, nameKeptUntil } = junction;
    this.remove(junction);
    const inode = new Inode(volume, node, fileHandle, ino, format);
    this.journal?.inode(junction);
    this.journal?.inode(inode);
    return this.insert(Object.assign(inode, { parent, name, lookups, nameKeptUntil }));
  }

  /** For an inode that the kernel has from an earlier daemon. */
  restore(inode: Inode): void {
    this.nextNode = Math.max(this.nextNode, inode.node + 1);
    this.insert(inode);
  }

  handleInUse(handle: number): void {
    this.lastHandle = Math.max(this.lastHandle, handle);
  }

  /** Numbers open files and directories, and with them the open-owners and lock-owners on the wire. */
  nextHandle(): number {
    return ++this.lastHandle;
  }

  hold(inode: Inode): void {
    if (inode.lookups++ === 0) this.unclaimed.delete(inode.node);
    this.journal?.held(inode);
  }

  forget(inode: Inode, count: number): void {
    if (inode === this.root) return;
    inode.lookups = Math.max(0, inode.lookups - count);
    this.journal?.inode(inode);
    if (inode.lookups > 0) return;
    this.unclaimed.delete(inode.node);
    this.evictIfUnused(inode);
  }

  /** The file is gone, so if the server shows its handle again, that is another file. */
  retireHandle(inode: Inode): void {
    const key = handleKey(inode.fileHandle, inode.server.key);
    if (this.byHandle.get(key) === inode) this.byHandle.delete(key);
    this.renewed.retire(inode);
    this.twins.retire(inode);
  }

  private plainWithHandle(fileHandle: FileHandle, serverKey: string): Inode | undefined {
    return (
      this.byHandle.get(handleKey(fileHandle, serverKey)) ??
      this.renewed.inodeOf(fileHandle, serverKey) ??
      this.twins.inodeOf(fileHandle, serverKey)
    );
  }

  private insert(inode: Inode): Inode {
    const { node, volume } = inode;
    const key = handleKey(inode.fileHandle, volume.server.key);
    this.byNode.set(node, inode);
    if (isJunctionNumber(inode.ino)) this.junctions.add(inode, key);
    else this.byHandle.set(key, inode);
    if (inode.isRegular && !volume.info.uniqueHandles) this.twins.watch(inode);
    if (volume.inodeCount++ === 0) {
      this.volumes.set(keyOf(volume), volume);
      this.idleVolumes.delete(volume);
    }
    if (inode.lookups === 0) this.unclaimed.set(node, inode);
    return inode;
  }

  private remove(inode: Inode): void {
    this.byNode.delete(inode.node);
    this.junctions.remove(inode, handleKey(inode.fileHandle, inode.server.key));
    this.retireHandle(inode);
    this.renewed.evicted(inode);
    if (--inode.volume.inodeCount > 0) return;
    if (this.idleVolumes.add(inode.volume).size > IDLE_VOLUMES)
      this.forgetVolume(this.idleVolumes.values().next().value as Volume<FileState>);
  }

  private forgetVolume(volume: Volume<FileState>): void {
    this.idleVolumes.delete(volume);
    this.volumes.delete(keyOf(volume));
  }

  /** Keeps a directory and those above it, whatever the kernel forgets, until the result is called. */
  pin(directory: Inode): () => void {
    const lineage = directory.lineage();
    for (const inode of lineage) this.pins.set(inode, (this.pins.get(inode) ?? 0) + 1);
    return () => {
      for (const inode of lineage) {
        const left = (this.pins.get(inode) ?? 0) - 1;
        if (left > 0) this.pins.set(inode, left);
        else if (this.pins.delete(inode)) this.evictIfUnused(inode);
      }
    };
  }

  private evictIfUnused(inode: Inode): void {
    if (inode.lookups > 0 || this.pins.has(inode) || this.byNode.get(inode.node) !== inode) return;
    this.remove(inode);
    this.evicted(inode);
  }
}
