// The numbers and structures of <linux/fuse.h>, with its spelling. Integers are little-endian here,
// as on every machine that koffi is built for.

export const MAJOR_VERSION = 7;
export const MINOR_VERSION = 38;
/** Linux 3.15. From then on every structure below has its present size. */
export const OLDEST_MINOR_VERSION = 23;

export const OPCODE = {
  LOOKUP: 1,
  FORGET: 2,
  GETATTR: 3,
  SETATTR: 4,
  READLINK: 5,
  SYMLINK: 6,
  MKNOD: 8,
  MKDIR: 9,
  UNLINK: 10,
  RMDIR: 11,
  RENAME: 12,
  LINK: 13,
  OPEN: 14,
  READ: 15,
  WRITE: 16,
  STATFS: 17,
  RELEASE: 18,
  FSYNC: 20,
  SETXATTR: 21,
  GETXATTR: 22,
  LISTXATTR: 23,
  REMOVEXATTR: 24,
  FLUSH: 25,
  INIT: 26,
  OPENDIR: 27,
  READDIR: 28,
  RELEASEDIR: 29,
  FSYNCDIR: 30,
  GETLK: 31,
  SETLK: 32,
  SETLKW: 33,
  ACCESS: 34,
  CREATE: 35,
  INTERRUPT: 36,
  DESTROY: 38,
  IOCTL: 39,
  BATCH_FORGET: 42,
  FALLOCATE: 43,
  READDIRPLUS: 44,
  RENAME2: 45,
  LSEEK: 46,
  COPY_FILE_RANGE: 47,
  STATX: 52,
} as const;

export const NOTIFY = { INVAL_INODE: 2, INVAL_ENTRY: 3, STORE: 4 } as const;

export const INIT_FLAG = {
  ASYNC_READ: 1 << 0,
  POSIX_LOCKS: 1 << 1,
  ATOMIC_O_TRUNC: 1 << 3,
  BIG_WRITES: 1 << 5,
  DONT_MASK: 1 << 6,
  FLOCK_LOCKS: 1 << 10,
  AUTO_INVAL_DATA: 1 << 12,
  DO_READDIRPLUS: 1 << 13,
  ASYNC_DIO: 1 << 15,
  PARALLEL_DIROPS: 1 << 18,
  POSIX_ACL: 1 << 20,
  MAX_PAGES: 1 << 22,
  HANDLE_KILLPRIV_V2: 1 << 28,
  INIT_EXT: 1 << 30,
} as const;
export const INIT_FLAG2 = {
  CREATE_SUPP_GROUP: 1 << 2,
  HAS_EXPIRE_ONLY: 1 << 3,
  DIRECT_IO_ALLOW_MMAP: 1 << 4,
} as const;

export const FATTR = {
  MODE: 1 << 0,
  UID: 1 << 1,
  GID: 1 << 2,
  SIZE: 1 << 3,
  ATIME: 1 << 4,
  MTIME: 1 << 5,
  FH: 1 << 6,
  ATIME_NOW: 1 << 7,
  MTIME_NOW: 1 << 8,
} as const;
export const FOPEN = { DIRECT_IO: 1 << 0, KEEP_CACHE: 1 << 1, PARALLEL_DIRECT_WRITES: 1 << 6 } as const;
export const EXPIRE_ONLY = 1 << 0;
export const GETATTR_FH = 1 << 0;
export const STATX_MASK = { BASIC_STATS: 0x7ff, BTIME: 0x800 } as const;
export const WRITE_CACHE = 1 << 0;
export const WRITE_LOCKOWNER = 1 << 1;
export const READ_LOCKOWNER = 1 << 1;

/** Turns the sizes of a structure's fields into their offsets, and adds the size of the whole. */
function layout<Field extends string>(
  sizes: Record<Field, number>,
): Readonly<Record<Field | 'SIZE', number>> {
  let end = 0;
  const offsets = Object.entries<number>(sizes).map(([field, size]) => {
    end += size;
    return [field, end - size];
  });
  return Object.fromEntries([...offsets, ['SIZE', end]]);
}

export const IN_HEADER = layout({
  len: 4,
  opcode: 4,
  unique: 8,
  nodeid: 8,
  uid: 4,
  gid: 4,
  pid: 4,
  total_extlen: 2,
  _: 2,
});
/** A fuse_ext_header and a fuse_supp_groups of one group. */
export const SUPP_GROUP_EXTENSION = layout({ size: 4, type: 4, nr_groups: 4, group: 4 });
export const OUT_HEADER = layout({ len: 4, error: 4, unique: 8 });

export const INIT_IN = layout({ major: 4, minor: 4, max_readahead: 4, flags: 4, flags2: 4, _: 44 });
export const INIT_OUT = layout({
  major: 4,
  minor: 4,
  max_readahead: 4,
  flags: 4,
  max_background: 2,
  congestion_threshold: 2,
  max_write: 4,
  time_gran: 4,
  max_pages: 2,
  map_alignment: 2,
  flags2: 4,
  _: 28,
});
export const INTERRUPT_IN = layout({ unique: 8 });

export const ATTR = layout({
  ino: 8,
  size: 8,
  blocks: 8,
  atime: 8,
  mtime: 8,
  ctime: 8,
  atimensec: 4,
  mtimensec: 4,
  ctimensec: 4,
  mode: 4,
  nlink: 4,
  uid: 4,
  gid: 4,
  rdev: 4,
  blksize: 4,
  flags: 4,
});
export const ENTRY_OUT = layout({
  nodeid: 8,
  generation: 8,
  entry_valid: 8,
  attr_valid: 8,
  entry_valid_nsec: 4,
  attr_valid_nsec: 4,
  attr: ATTR.SIZE,
});
export const ATTR_OUT = layout({ attr_valid: 8, attr_valid_nsec: 4, _: 4, attr: ATTR.SIZE });
export const GETATTR_IN = layout({ getattr_flags: 4, _: 4, fh: 8 });
export const SX_TIME = layout({ tv_sec: 8, tv_nsec: 4, _: 4 });
export const STATX = layout({
  mask: 4,
  blksize: 4,
  attributes: 8,
  nlink: 4,
  uid: 4,
  gid: 4,
  mode: 2,
  _1: 2,
  ino: 8,
  size: 8,
  blocks: 8,
  attributes_mask: 8,
  atime: SX_TIME.SIZE,
  btime: SX_TIME.SIZE,
  ctime: SX_TIME.SIZE,
  mtime: SX_TIME.SIZE,
  rdev_major: 4,
  rdev_minor: 4,
  dev_major: 4,
  dev_minor: 4,
  _2: 112,
});
export const STATX_IN = layout({ getattr_flags: 4, _: 4, fh: 8, sx_flags: 4, sx_mask: 4 });
export const STATX_OUT = layout({ attr_valid: 8, attr_valid_nsec: 4, flags: 4, _: 16, stat: STATX.SIZE });
export const SETATTR_IN = layout({
  valid: 4,
  _1: 4,
  fh: 8,
  size: 8,
  lock_owner: 8,
  atime: 8,
  mtime: 8,
  ctime: 8,
  atimensec: 4,
  mtimensec: 4,
  ctimensec: 4,
  mode: 4,
  _2: 4,
  uid: 4,
  gid: 4,
  _3: 4,
});
export const ACCESS_IN = layout({ mask: 4, _: 4 });
export const KSTATFS = layout({
  blocks: 8,
  bfree: 8,
  bavail: 8,
  files: 8,
  ffree: 8,
  bsize: 4,
  namelen: 4,
  frsize: 4,
  _: 28,
});

export const FORGET_IN = layout({ nlookup: 8 });
export const BATCH_FORGET_IN = layout({ count: 4, _: 4 });
export const FORGET_ONE = layout({ nodeid: 8, nlookup: 8 });
export const MKNOD_IN = layout({ mode: 4, rdev: 4, umask: 4, _: 4 });
export const MKDIR_IN = layout({ mode: 4, umask: 4 });
export const RENAME_IN = layout({ newdir: 8 });
export const RENAME2_IN = layout({ newdir: 8, flags: 4, _: 4 });
export const LINK_IN = layout({ oldnodeid: 8 });
/** Without the name that follows it. */
export const DIRENT = layout({ ino: 8, off: 8, namelen: 4, type: 4 });

export const OPEN_IN = layout({ flags: 4, open_flags: 4 });
export const CREATE_IN = layout({ flags: 4, mode: 4, umask: 4, open_flags: 4 });
export const OPEN_OUT = layout({ fh: 8, open_flags: 4, _: 4 });
export const READ_IN = layout({ fh: 8, offset: 8, size: 4, read_flags: 4, lock_owner: 8, flags: 4, _: 4 });
export const WRITE_IN = layout({ fh: 8, offset: 8, size: 4, write_flags: 4, lock_owner: 8, flags: 4, _: 4 });
export const WRITE_OUT = layout({ size: 4, _: 4 });
export const FLUSH_IN = layout({ fh: 8, _: 8, lock_owner: 8 });
export const FSYNC_IN = layout({ fh: 8, fsync_flags: 4, _: 4 });
export const RELEASE_IN = layout({ fh: 8, flags: 4, release_flags: 4, lock_owner: 8 });
export const FALLOCATE_IN = layout({ fh: 8, offset: 8, length: 8, mode: 4, _: 4 });
export const LSEEK_IN = layout({ fh: 8, offset: 8, whence: 4, _: 4 });
export const LSEEK_OUT = layout({ offset: 8 });
export const COPY_FILE_RANGE_IN = layout({
  fh_in: 8,
  off_in: 8,
  nodeid_out: 8,
  fh_out: 8,
  off_out: 8,
  len: 8,
  flags: 8,
});

export const FILE_LOCK = layout({ start: 8, end: 8, type: 4, pid: 4 });
export const LK_IN = layout({ fh: 8, owner: 8, lk: FILE_LOCK.SIZE, lk_flags: 4, _: 4 });

/** The short form, since FUSE_SETXATTR_EXT is not asked for. */
export const SETXATTR_IN = layout({ size: 4, flags: 4 });
export const GETXATTR_IN = layout({ size: 4, _: 4 });
export const GETXATTR_OUT = layout({ size: 4, _: 4 });

export const NOTIFY_INVAL_INODE_OUT = layout({ ino: 8, off: 8, len: 8 });
export const NOTIFY_INVAL_ENTRY_OUT = layout({ parent: 8, namelen: 4, flags: 4 });
export const NOTIFY_STORE_OUT = layout({ nodeid: 8, offset: 8, size: 4, padding: 4 });
