// The inodes that the kernel holds, with their volumes. Attributes are not kept, but for what the server no longer has.
import type { ByteString } from '../../base/byte-string.ts';
import { DataCalls } from '../../client/data/data-calls.ts';
import type { FileHandle } from '../../protocol/types.ts';
import type { Mount } from '../../vfs/calls/mount.ts';
import { type FileState, Inode, UNKNOWN_CHANGE } from '../../vfs/inodes/inode.ts';
import type { ServerState } from '../../vfs/server/server-state.ts';
import { type OpenForm, Volume } from '../../vfs/server/volume.ts';
import type { VolumeInfo } from '../../vfs/server/volume-info.ts';
import type { Found } from '../journal/heap.ts';
import { type Journal, Kind, Ledger, Table } from '../journal/journal.ts';

type AnyVolume = Volume<FileState>;

const LAST_ATTRIBUTES = [
  ...(['size', 'permissions', 'nlink', 'uid', 'gid', 'rdev', 'spaceUsed'] as const),
  ...(['atime', 'mtime', 'ctime', 'btime', 'linkText'] as const),
];

type VolumeRow = readonly [id: number, server: string, info: VolumeInfo, path: string, lacking: OpenForm[]];
export type NodeRow = readonly [
  node: number,
  volume: number,
  fileHandle: FileHandle,
  ino: bigint,
  format: number,
  parent: number | undefined,
  name: ByteString | undefined,
  removed: { readonly gone: boolean; readonly attributes: Partial<Inode> } | undefined,
  /** For a referral that has been entered: the path on its server. */
  junctionPath: readonly ByteString[] | undefined,
  /** Where handles expire: the one that stands in for it, and what tells the file from another under its name. */
  volatile: readonly [renewed: FileHandle | undefined, btime: bigint | undefined] | undefined,
];

/** Yields the server with that key. */
export type Servers = (key: string) => ServerState<FileState>;

export class NodeFacts {
  readonly nodes: Table<Inode, NodeRow>;
  private readonly journal: Journal;
  private readonly mount: Mount;
  private readonly servers: Servers;
  private readonly volumes: Ledger<number, VolumeRow>;
  private readonly volumeIds = new WeakMap<AnyVolume, number>();
  private readonly numbers: Ledger<string, readonly [key: string, prefix: number]>;
  private lastVolumeId = 0;

  constructor(journal: Journal, mount: Mount, servers: Servers) {
    this.journal = journal;
    this.mount = mount;
    this.servers = servers;
    this.nodes = new Table(
      journal,
      Kind.node,
      (inode) => this.describe(inode),
      ({ lookups }) => lookups,
    );
    this.volumes = new Ledger(journal, Kind.volume);
    this.numbers = new Ledger(journal, Kind.numbers);
    const { numbers, root } = mount.inodes;
    this.volumeIds.set(root.volume, 0);
    numbers.dealt = (key, prefix): void => this.numbers.put(key, [key, prefix]);
    for (const [key, prefix] of [...numbers.prefixes, ...this.numbers.inherit()]) numbers.deal(key, prefix);
  }

  restore(): void {
    const { inodes, kernel, settings } = this.mount;
    const volumes = new Map<number, AnyVolume>([[0, inodes.root.volume]]);
    const rows = new Map(this.volumes.inherit().map((row) => [row[0], row]));
    this.lastVolumeId = [...rows.keys()].reduce((most, id) => Math.max(most, id), 0);
    const volumeWith = (id: number): AnyVolume => {
      const known = volumes.get(id);
      if (known) return known;
      const row = rows.get(id) as VolumeRow;
      const [, key, info, path, lacking] = row;
      const server = this.servers(key);
      const volume = new Volume(server, info, new DataCalls(server.client, settings));
      Object.assign(volume, { path, lacking: new Set(lacking) });
      volumes.set(id, volume);
      this.volumeIds.set(volume, id);
      this.volumes.put(id, row);
      return volume;
    };

    // Of two inodes with one handle, the later is the present file.
    const found = this.journal.take<NodeRow>(Kind.node).sort((a, b) => a.row[0] - b.row[0]);
    const restored: Inode[] = [];
    for (const record of found) {
      const [node, volume, fileHandle, ino, format, , , removed, junctionPath, volatile] = record.row;
      const inode = new Inode(volumeWith(volume), node, fileHandle, ino, format);
      inode.lookups = record.count;
      inodes.restore(inode);
      restored.push(inode);
      if (junctionPath) inodes.junctions.paths.set(inode, junctionPath);
      this.nodes.adopt(inode, record);
      inode.change = UNKNOWN_CHANGE;
      if (volatile?.[0]) inodes.renewed.set(inode, volatile[0]);
      inode.btime = volatile?.[1];
      if (!removed) continue;
      Object.assign(inode, removed.attributes, { removal: removed.gone ? 'gone' : 'presumed' });
      if (removed.gone) inodes.retireHandle(inode);
    }
    for (let index = 0; index < found.length; index++) {
      const { row } = found[index] as Found<NodeRow>;
      const inode = restored[index] as Inode;
      const parent = inodes.find(row[5] ?? 0);
      const name = row[6];
      inode.parent = parent;
      inode.name = name;
      if (!parent || name === undefined) continue;
      // The kernel may still walk that name, until it is told that the directory has changed.
      kernel.names.inherit(parent, name, inode.isDirectory);
      if (inode.volume.info.volatileHandles) inodes.renewed.named(inode, parent, name);
    }
    inodes.root.change = UNKNOWN_CHANGE;
    inodes.root.freshness.expire();
  }

  private describe(inode: Inode): NodeRow | undefined {
    const { node, volume, fileHandle, ino, format, parent, name, removal } = inode;
    const { inodes } = this.mount;
    if (inode.lookups === 0 || inode === inodes.root || inodes.find(node) !== inode) return undefined;
    const renewed = inodes.renewed.any ? inodes.renewed.of(inode) : undefined;
    const removed = removal && {
      gone: removal === 'gone',
      attributes: Object.fromEntries(LAST_ATTRIBUTES.map((field) => [field, inode[field]])),
    };
    return [
      node,
      this.idOf(volume),
      fileHandle,
      ino,
      format,
      parent?.node,
      name,
      removed,
      inodes.junctions.at(node) && inodes.junctions.paths.get(inode),
      renewed || volume.info.volatileHandles ? [renewed, inode.btime] : undefined,
    ];
  }

  private idOf(volume: AnyVolume): number {
    let id = this.volumeIds.get(volume);
    if (id === undefined) {
      id = ++this.lastVolumeId;
      this.volumeIds.set(volume, id);
      this.volumes.put(id, [id, volume.server.key, volume.info, volume.path, [...volume.lacking]]);
    }
    return id;
  }
}
