// The paths of traced requests, and how much of them a user may be shown.
import { LRUCache } from 'lru-cache';
import { type ByteString, textOf } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { aclOfMode, bitsFor } from '../acls/posix-acl.ts';
import { bitsOfRights } from '../attributes/access.ts';
import type { Caches } from '../attributes/caches.ts';
import type { Inode } from '../inodes/inode.ts';
import { checkedMode } from '../rights/checked-mode.ts';
import type { Place } from '../trace-hooks.ts';

/** PATH_MAX. Of a longer path, the end is kept. */
const LONGEST_PATH = 4096;
const OWN_PATHS_BYTES = 128 << 10;
const ENTRY_BYTES = 100;
const READ_BIT = 4;
const SEARCH_BIT = 1;

/** Paths are bytes from the mount's root, which itself is `.`. */
export interface Located {
  readonly path: string;
  /** Present if the request named the file. */
  readonly directory?: string;
  /** Present if it did not. */
  readonly inode?: Inode;
}

function shortened(path: string): string {
  return path.length > LONGEST_PATH ? `...${path.slice(-LONGEST_PATH)}` : path;
}

export function pathOf(inode: Inode): string {
  const names = inode.lineage().flatMap(({ parent, name }) => (parent ? (name ?? '?') : []));
  return shortened(names.reverse().join('/')) || '.';
}

export function pathIn(directory: string, name: string): string {
  return directory === '.' ? name : shortened(`${directory}/${name}`);
}

export function locate({ inodes }: Caches, place: Place): Located {
  if ('path' in place) {
    const directory = place.path.slice(1, place.path.lastIndexOf('/'));
    return { path: shortened(place.path.slice(1)) || '.', directory: shortened(directory) || '.' };
  }
  const inode = inodes.find(place.node);
  if (!inode) return { path: '?' };
  const path = pathOf(inode);
  return place.name === undefined ? { path, inode } : { path: pathIn(path, place.name), directory: path };
}

/** Root and the user who mounted see everything. */
export class Viewer {
  readonly user: Credential;
  readonly seesAll: boolean;
  private readonly caches: Caches;
  /** Paths that the user's own requests spelt out. */
  private readonly named = new LRUCache<string, true>({
    maxSize: OWN_PATHS_BYTES,
    sizeCalculation: (_: true, path: string): number => ENTRY_BYTES + path.length,
  });

  constructor(caches: Caches, user: Credential) {
    this.caches = caches;
    this.user = user;
    this.seesAll = user.uid === 0 || user.uid === caches.settings.ownerUid;
  }

  sees(uid: number): boolean {
    return this.seesAll || uid === this.user.uid;
  }

  /** For each place in the user's requests. */
  learn({ path, directory }: Located): void {
    if (!this.seesAll && directory !== undefined) this.named.set(path, true);
  }

  /**
   * A file goes by the name that it was last seen under, which may be a link that another user looked up
   * in a private directory. A directory has one path, which the kernel tells anybody who is in it.
   */
  pathOf({ path, inode }: Located): string {
    if (this.seesAll || !inode || inode.isDirectory || this.named.has(path)) return path;
    return path === pathOf(inode) && this.couldFind(inode) ? path : `?/inode-${inode.ino}`;
  }

  textOf(located: Located): string {
    return textOf(this.pathOf(located) as ByteString);
  }

  /** By listing directories, from the root or from one of the user's own. */
  private couldFind(inode: Inode): boolean {
    for (const directory of inode.lineage().slice(1)) {
      const needed = directory === inode.parent ? READ_BIT : READ_BIT | SEARCH_BIT;
      if ((this.bitsIn(directory) & needed) !== needed) return false;
      if (directory.uid === this.user.uid) break;
    }
    return true;
  }

  /** Only by what is cached: tracing sends nothing. */
  private bitsIn(directory: Inode): number {
    const { user } = this;
    const grant = directory.grants?.find((each) => each.user.key === user.key);
    if (grant) return bitsOfRights(grant.rights, true);
    const mode = this.caches.permissions.checker === 'kernel' && checkedMode(directory, user.uid);
    return mode ? bitsFor(aclOfMode(mode.permissions), mode, user) : 0;
  }
}
