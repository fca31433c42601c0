import { LRUCache } from 'lru-cache';
import type { ByteString } from '../../base/byte-string.ts';
import type { Inode } from './inode.ts';

/** A name that is known not to exist. */
export const ABSENT = 0;
/** A name that exists, but whose inode we do not have. */
export const UNRESOLVED = -1;

/** Names and listed entries in all directories together. Each takes some 150 bytes. */
const ENTRY_LIMIT = 131072;
const DIRECTORY_WEIGHT = 4;

/** What is known of one directory at one value of its change attribute. */
export interface DirectoryNames {
  /** A node number, ABSENT or UNRESOLVED. */
  readonly nodes: Map<ByteString, number>;
  /** Whether every name is in `nodes`. */
  complete: boolean;
  /** A pass that has all its entries. */
  listing: { readonly length: number } | undefined;
  /** Counts our own changes, so that a reply that one of them overtook is not cached. */
  edits: number;
  /** When a change of ours first may have hidden another client's. The names then last only `acdirmin`. */
  doubtedAt: number | undefined;
}

/** The names in directories. Whether a directory's attributes still vouch for them is the caller's concern. */
export class NameCache {
  private readonly directories = new LRUCache<number, DirectoryNames>({ maxSize: ENTRY_LIMIT });

  peek(directory: Inode): DirectoryNames | undefined {
    return this.directories.get(directory.node);
  }

  of(directory: Inode): DirectoryNames {
    let names = this.directories.get(directory.node);
    if (!names) {
      names = { nodes: new Map(), complete: false, listing: undefined, edits: 0, doubtedAt: undefined };
      this.directories.set(directory.node, names, { size: DIRECTORY_WEIGHT });
    }
    return names;
  }

  /** Call before asking the server. The result says whether the answer may still be cached. */
  watch(directory: Inode): () => boolean {
    const edits = this.of(directory).edits;
    return () => (this.peek(directory)?.edits ?? edits) === edits;
  }

  set(directory: Inode, name: ByteString, node: number): void {
    const names = this.of(directory);
    if (node === ABSENT && names.complete) names.nodes.delete(name);
    else names.nodes.set(name, node);
    if (names.nodes.size % 64 === 0) this.weigh(directory);
  }

  /** Books the directory's present size, which may push out other directories, or itself. */
  weigh(directory: Inode): void {
    const names = this.peek(directory);
    if (!names) return;
    this.directories.delete(directory.node);
    const size =
      DIRECTORY_WEIGHT + 64 * Math.ceil(names.nodes.size / 64 - 0.5) + (names.listing?.length ?? 0);
    if (size > ENTRY_LIMIT) this.empty(names);
    this.directories.set(directory.node, names, { size: size > ENTRY_LIMIT ? DIRECTORY_WEIGHT : size });
  }

  /** We changed the directory ourselves. */
  edited(directory: Inode): void {
    const names = this.of(directory);
    names.edits++;
    names.listing = undefined;
  }

  clear(directory: Inode): void {
    const names = this.peek(directory);
    if (!names) return;
    this.empty(names);
    this.weigh(directory);
  }

  evicted(inode: Inode): void {
    if (inode.isDirectory) this.directories.delete(inode.node);
  }

  private empty(names: DirectoryNames): void {
    names.nodes.clear();
    names.complete = false;
    names.doubtedAt = undefined;
    names.listing = undefined;
  }
}
