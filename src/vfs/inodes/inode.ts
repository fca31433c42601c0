import { constants } from 'node:fs';
import { type ByteString, printable } from '../../base/byte-string.ts';
import { type AttributeName, attributeMask } from '../../protocol/attributes.ts';
import { type FileHandle, FileType } from '../../protocol/types.ts';
import type { Grant } from '../attributes/access.ts';
import type { CachedAcl } from '../attributes/acl-cache.ts';
import type { FileState } from '../file-state.ts';
import type { Stat } from '../file-system.ts';

export const INODE_ATTRIBUTE_NAMES: readonly AttributeName[] = [
  'type',
  'change',
  'size',
  'fsid',
  'fileid',
  'mode',
  'numlinks',
  'owner',
  'ownerGroup',
  'rawdev',
  'spaceUsed',
  'timeAccess',
  'timeCreate',
  'timeMetadata',
  'timeModify',
];
export const INODE_ATTRIBUTES = attributeMask(...INODE_ATTRIBUTE_NAMES);
/** S_ISUID and S_ISGID. */
export const SET_ID_BITS = 0o6000;
export const NO_DEVICE: Stat['rdev'] = { major: 0, minor: 0 };

const FORMATS: Readonly<Record<number, number>> = {
  [FileType.DIR]: constants.S_IFDIR,
  [FileType.BLK]: constants.S_IFBLK,
  [FileType.CHR]: constants.S_IFCHR,
  [FileType.LNK]: constants.S_IFLNK,
  [FileType.SOCK]: constants.S_IFSOCK,
  [FileType.FIFO]: constants.S_IFIFO,
};

/** The S_IFMT bits of an nfs_ftype4. */
export function formatOf(type: number | undefined): number {
  return FORMATS[type ?? FileType.REG] ?? constants.S_IFREG;
}

/** One object on the server. There is one for each inode that the kernel holds, so it stays small. */
export class Inode {
  readonly node: number;
  readonly fileHandle: FileHandle;
  readonly ino: bigint;
  readonly format: number;
  /** Whether it lies in the file system of the export's root, whose limits we know. */
  onRootSystem = true;

  // The attributes, which attribute-cache.ts keeps.
  change: bigint | undefined = undefined;
  /** As programs see it: unwritten data counts. */
  size = 0n;
  permissions = 0;
  nlink = 1;
  uid = 0;
  gid = 0;
  rdev = NO_DEVICE;
  spaceUsed = 0n;
  atime = 0n;
  mtime = 0n;
  ctime = 0n;
  btime: bigint | undefined = undefined;
  /** When the call that last showed the attributes was sent; -Infinity once they are in doubt. */
  checkedAt = -Infinity;
  /** How long they are trusted. It doubles while they stay the same, as nfs(5) describes. */
  lifetime = 0;
  /** A call sent before this order overlapped the one that brought the attributes. */
  settledAt = 0;
  /** A call sent before this order cannot show a change that we know of. */
  changedAt = 0;
  /** The order of the call that last showed a change which can affect rights. */
  rightsChangedAt = 0;

  /** The name that it was last seen under. */
  parent: Inode | undefined = undefined;
  name: ByteString | undefined = undefined;
  /** Whether it has changed since that name was looked up, perhaps by losing it. */
  nameInDoubt = false;
  /** Until when the kernel keeps that name without asking. */
  nameKeptUntil = 0;
  /**
   * Our removal of its last link: under way, done, or confirmed by a stale handle. Until then it is only
   * presumed to be the last, since another client may have made one more.
   */
  removal: Promise<void> | 'presumed' | 'gone' | undefined = undefined;

  /** References that the kernel holds. */
  lookups = 0;
  grants: Grant[] | undefined = undefined;
  acl: CachedAcl | undefined = undefined;
  /** Whether the kernel has yet to hear of a new mode, owner or ACL. */
  kernelRightsOutdated = false;
  linkText: ByteString | undefined = undefined;
  /** Data, opens, locks and the delegation of a regular file that has been used. */
  state: FileState | undefined = undefined;

  constructor(node: number, fileHandle: FileHandle, ino: bigint, format: number) {
    this.node = node;
    this.fileHandle = fileHandle;
    this.ino = ino;
    this.format = format;
  }

  get isDirectory(): boolean {
    return this.format === constants.S_IFDIR;
  }

  get isRegular(): boolean {
    return this.format === constants.S_IFREG;
  }

  /** Itself, then the directories above it. Another client's renames can leave a loop, which ends it. */
  lineage(): Inode[] {
    const seen = new Set<Inode>();
    for (let at: Inode | undefined = this; at && !seen.has(at); at = at.parent) seen.add(at);
    return [...seen];
  }

  /** For a person, from the mount point. */
  get path(): string {
    const names = this.lineage().filter((inode) => inode.parent);
    return (
      names
        .map(({ name }) => (name === undefined ? '?' : printable(name)))
        .reverse()
        .join('/') || '.'
    );
  }
}
