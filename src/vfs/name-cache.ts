import { LRUCache } from 'lru-cache';
import type { ByteString } from '../base/byte-string.ts';
import type { Inode } from './inode.ts';
import type { Listing } from './listing.ts';

/** A name that is known not to exist. */
export const ABSENT = 0;
/** A name that exists, but whose inode we do not have. */
export const UNRESOLVED = -1;

/** Names and listed entries in all folders together. Each takes some 150 bytes. */
const ENTRY_LIMIT = 131072;
const FOLDER_WEIGHT = 4;

/** What is known of one folder at one value of its change attribute. */
export interface FolderNames {
  /** A node number, ABSENT or UNRESOLVED. */
  readonly nodes: Map<ByteString, number>;
  /** Whether every name is in `nodes`. */
  complete: boolean;
  listing: Listing | undefined;
  /** Counts our own changes, so that a reply that one of them overtook is not cached. */
  edits: number;
  /** When a change of ours first may have hidden another client's. The names then last only `acdirmin`. */
  doubtedAt: number | undefined;
}

/** The names in folders. Whether a folder's attributes still vouch for them is the caller's concern. */
export class NameCache {
  private readonly folders = new LRUCache<number, FolderNames>({ maxSize: ENTRY_LIMIT });
  /** By folder, the names that the kernel keeps without asking, and whether each is a folder's. */
  private readonly kept = new Map<number, Map<ByteString, boolean>>();

  peek(folder: Inode): FolderNames | undefined {
    return this.folders.get(folder.node);
  }

  of(folder: Inode): FolderNames {
    let names = this.folders.get(folder.node);
    if (!names) {
      names = { nodes: new Map(), complete: false, listing: undefined, edits: 0, doubtedAt: undefined };
      this.folders.set(folder.node, names, { size: FOLDER_WEIGHT });
    }
    return names;
  }

  /** Call before asking the server. The result says whether the answer may still be cached. */
  watch(folder: Inode): () => boolean {
    const edits = this.of(folder).edits;
    return () => (this.peek(folder)?.edits ?? edits) === edits;
  }

  set(folder: Inode, name: ByteString, node: number): void {
    const names = this.of(folder);
    if (node === ABSENT && names.complete) names.nodes.delete(name);
    else names.nodes.set(name, node);
    if (names.nodes.size % 64 === 0) this.weigh(folder);
  }

  /** Books the folder's present size, which may push out other folders, or itself. */
  weigh(folder: Inode): void {
    const names = this.peek(folder);
    if (!names) return;
    this.folders.delete(folder.node);
    const size = FOLDER_WEIGHT + 64 * Math.ceil(names.nodes.size / 64 - 0.5) + (names.listing?.length ?? 0);
    if (size > ENTRY_LIMIT) this.empty(names);
    this.folders.set(folder.node, names, { size: size > ENTRY_LIMIT ? FOLDER_WEIGHT : size });
  }

  /** We changed the folder ourselves. */
  edited(folder: Inode): void {
    const names = this.of(folder);
    names.edits++;
    names.listing = undefined;
  }

  clear(folder: Inode): void {
    const names = this.peek(folder);
    if (!names) return;
    this.empty(names);
    this.weigh(folder);
  }

  evicted(inode: Inode): void {
    if (inode.parent && inode.name !== undefined) this.unkeep(inode.parent, inode.name);
    if (!inode.isDirectory) return;
    this.folders.delete(inode.node);
    this.kept.delete(inode.node);
  }

  keep(folder: Inode, name: ByteString, isDirectory: boolean): void {
    const kept = this.kept.get(folder.node) ?? new Map<ByteString, boolean>();
    this.kept.set(folder.node, kept.set(name, isDirectory));
  }

  unkeep(folder: Inode, name: ByteString): void {
    this.kept.get(folder.node)?.delete(name);
  }

  /** Takes the names that the kernel keeps, for the caller to invalidate. */
  takeKept(folder: Inode, withFolders: boolean): ByteString[] {
    const taken: ByteString[] = [];
    for (const [name, isDirectory] of this.kept.get(folder.node) ?? []) {
      if (withFolders || !isDirectory) taken.push(name);
    }
    for (const name of taken) this.unkeep(folder, name);
    return taken;
  }

  private empty(names: FolderNames): void {
    names.nodes.clear();
    names.complete = false;
    names.doubtedAt = undefined;
    names.listing = undefined;
  }
}
