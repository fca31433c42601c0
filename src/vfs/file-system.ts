// What the drivers see: one method for each system call, by node number. Failures are ErrnoErrors.
import type { ByteString } from '../base/byte-string.ts';
import type { Credential } from '../base/credential.ts';
import type { Deliver } from '../cache/cached-file.ts';
import type { RequestTracer } from './trace-hooks.ts';

/** A cache hit comes without a promise, and a failure may be thrown at once. */
export type Soon<T> = T | Promise<T>;

/** Numbers are never reused. */
export const ROOT_NODE = 1;

/** With `kernel`, the kernel checks modes and ACLs before it asks. The server always has the last word. */
export type Permissions = 'kernel' | 'server';

export interface Caller {
  readonly uid: number;
  readonly gid: number;
  readonly pid: number;
  /** Whether the kernel will look the path up again after ESTALE. It does so only once in a system call. */
  readonly retriesStale?: boolean;
  /** The kernel's number for the request. */
  readonly unique?: number | undefined;
  /** With the supplementary groups, which cost a read of /proc. Only called while the request is open. */
  credential(): Credential;
}

/** A caller's credential can be had only before the call first waits. */
export function lasting(caller: Caller): Caller {
  const credential = caller.credential();
  const { uid, gid, pid, unique, retriesStale } = caller;
  return { uid, gid, pid, unique, credential: () => credential, ...(retriesStale && { retriesStale }) };
}

export interface CheckedMode {
  readonly uid: number;
  readonly gid: number;
  readonly permissions: number;
}

/** Times are nanoseconds since 1970. */
export interface Stat {
  readonly ino: bigint;
  /** With the S_IFMT bits. */
  readonly mode: number;
  readonly nlink: number;
  readonly uid: number;
  readonly gid: number;
  readonly rdev: { readonly major: number; readonly minor: number };
  readonly size: bigint;
  /** Of 512 bytes. */
  readonly blocks: bigint;
  readonly blksize: number;
  readonly atime: bigint;
  readonly mtime: bigint;
  readonly ctime: bigint;
  /** The birth time, where the server has one. */
  readonly btime?: bigint | undefined;
  /** Milliseconds for which the kernel may keep this. */
  readonly validFor: number;
}

/** Each one that a driver gets counts one reference to `node`, which `forget` gives back. */
export interface Entry {
  readonly node: number;
  readonly stat: Stat;
  /** Milliseconds for which the kernel may keep the name. */
  readonly validFor: number;
}

export interface AttributeChanges {
  mode?: number;
  uid?: number;
  gid?: number;
  size?: bigint;
  atime?: bigint | 'now';
  mtime?: bigint | 'now';
}

export interface Opened {
  readonly handle: number;
  /** Whether the kernel's pages of the file are still good. */
  readonly keepCache: boolean;
  /** Whether I/O should bypass the kernel's pages. */
  readonly direct: boolean;
}

export interface Listed {
  readonly name: ByteString;
  readonly ino: bigint;
  /** The S_IFMT bits, or 0. */
  readonly type: number;
  /** The position from which to go on after this name. */
  readonly next: bigint;
  /** For READDIRPLUS: takes a reference. `undefined` for `.` and `..`, and where this caller may not stat it. */
  entry(): Entry | undefined;
}

export interface Statfs {
  readonly blockSize: number;
  readonly blocks: bigint;
  readonly blocksFree: bigint;
  readonly blocksAvailable: bigint;
  readonly files: bigint;
  readonly filesFree: bigint;
  readonly nameMax: number;
}

/** The `end` of a lock that reaches to any end of the file. */
export const LOCK_TO_END = 0x7fff_ffff_ffff_ffffn;

export interface FileLock {
  readonly type: 'read' | 'write' | 'unlock';
  readonly start: bigint;
  /** The last byte. */
  readonly end: bigint;
  readonly pid: number;
}

/** The caches above the file system, which the driver keeps in step. None of these fails. */
export interface KernelNotifier {
  /** Whether a file that was opened `direct` can still be mapped (Linux 6.6). */
  readonly mapsDirectFiles?: boolean;
  /** Set where the driver cannot open a file `direct`. */
  readonly ignoresDirect?: boolean;
  /** Set where the kernel keeps no name, so that each lookup comes here and none means doubt. */
  readonly keepsNoNames?: boolean;
  /** Has taken effect when it returns. */
  invalidateAttributes(node: number): void;
  /** Attributes too. It waits for pending reads and writes, so none of them may wait for it. */
  invalidateData(node: number, offset?: bigint, length?: bigint): Promise<void>;
  /** Makes the size at least `size`, which no invalidation does. It waits as `invalidateData` does. */
  raiseSize?(node: number, size: bigint): Promise<void>;
  /** It waits for pending requests on the directory. */
  invalidateName(parent: number, name: ByteString): Promise<void>;
  /** Offers all of a file's bytes for its pages. It waits for their locks, so the file must not be open. */
  offerData?(node: number, data: Buffer): void;
}

/** `flags` are open(2)'s, and a `mode` comes with the umask applied unless one is given. */
export interface FileSystem {
  attach(kernel: KernelNotifier): void;
  /** With `kernel`, the driver must have the kernel check. */
  readonly permissions: Permissions;
  /** Whether the server answers. While it does not, an exiting process is not kept waiting. */
  readonly responding: boolean;
  /** Present where `nfs41ctl` can reach the mount. */
  readonly tracer?: RequestTracer;

  /** A missing name yields the milliseconds for which the kernel may remember that. */
  lookup(caller: Caller, parent: number, name: ByteString): Soon<Entry | number>;
  /** Whether the cache has a file under that name, however old that knowledge is. */
  remembers(parent: number, name: ByteString): boolean;
  forget(node: number, count: number): void;
  /** The caller of a change to this file was let go, so the kernel never heard of the outcome. */
  unheard(node: number): void;
  /** What the kernel checks this user against; `undefined` if it does not check, or an ACL has a say. */
  checkedMode(node: number, uid: number): CheckedMode | undefined;
  getattr(caller: Caller, node: number, handle?: number): Soon<Stat>;
  setattr(caller: Caller, node: number, changes: AttributeChanges, handle?: number): Promise<Stat>;
  /** `mask` is of R_OK, W_OK and X_OK. */
  access(caller: Caller, node: number, mask: number): Promise<void>;
  statfs(caller: Caller, node: number): Promise<Statfs>;
  readlink(caller: Caller, node: number): Promise<ByteString>;

  mknod(
    caller: Caller,
    parent: number,
    name: ByteString,
    mode: number,
    umask: number,
    rdev: Stat['rdev'],
  ): Promise<Entry>;
  mkdir(caller: Caller, parent: number, name: ByteString, mode: number, umask: number): Promise<Entry>;
  symlink(caller: Caller, parent: number, name: ByteString, target: ByteString): Promise<Entry>;
  link(caller: Caller, node: number, parent: number, name: ByteString): Promise<Entry>;
  unlink(caller: Caller, parent: number, name: ByteString): Promise<void>;
  rmdir(caller: Caller, parent: number, name: ByteString): Promise<void>;
  /** `flags` are renameat2's. */
  rename(
    caller: Caller,
    parent: number,
    name: ByteString,
    newParent: number,
    newName: ByteString,
    flags: number,
  ): Promise<void>;

  /** `flags` include O_TRUNC (ATOMIC_O_TRUNC), and the kernel's 0x20 for an exec. */
  open(caller: Caller, node: number, flags: number): Promise<Opened>;
  create(
    caller: Caller,
    parent: number,
    name: ByteString,
    flags: number,
    mode: number,
    umask: number,
  ): Promise<Entry & Opened>;
  /** `flags` are the descriptor's present ones, since fcntl can change O_DIRECT and O_APPEND. */
  read(
    handle: number,
    offset: bigint,
    length: number,
    flags: number,
    deliver: Deliver,
  ): Promise<void> | undefined;
  /** Writes all of `data`, which is on loan until the promise settles, if there is one. `flags` is 0 for mapped pages. */
  write(
    handle: number,
    offset: bigint,
    data: Buffer,
    flags: number,
    thread?: number,
  ): Promise<void> | undefined;
  /** After a write: whether the kernel's pages at its offset may now be wrong. */
  outdatedPages(handle: number, bypassedPages: boolean): boolean;
  /** At each close(2). */
  flush(handle: number, lockOwner: bigint): Soon<void>;
  /** `thread`, where the driver knows it, tells the FSYNC that ends a write from another thread's fsync(2). */
  fsync(handle: number, thread?: number): Promise<void>;
  /** Never rejects. */
  release(handle: number): Promise<void>;
  fallocate(handle: number, mode: number, offset: bigint, length: bigint): Promise<void>;
  lseek(handle: number, offset: bigint, what: 'data' | 'hole'): Promise<bigint>;
  copyFileRange(
    source: number,
    sourceOffset: bigint,
    target: number,
    targetOffset: bigint,
    length: bigint,
  ): Promise<number>;

  opendir(caller: Caller, node: number): Promise<number>;
  /** Offers names from `position` (0 is the start) until `accept` says false. Offering none is the end. */
  readdir(handle: number, position: number | bigint, accept: (listed: Listed) => boolean): Promise<void>;
  releasedir(handle: number): void;

  /** Yields the lock in the way, if any. */
  getlk(handle: number, owner: bigint, lock: FileLock): Promise<FileLock | undefined>;
  /** Waits if `wait` is given, until that aborts (EINTR). A flock is a lock on the whole file. */
  setlk(handle: number, owner: bigint, lock: FileLock, wait?: AbortSignal): Promise<void>;

  getxattr(caller: Caller, node: number, name: ByteString): Soon<Buffer>;
  /** `flags` are XATTR_CREATE and XATTR_REPLACE. `value` is the callee's to keep. */
  setxattr(caller: Caller, node: number, name: ByteString, value: Buffer, flags: number): Promise<void>;
  listxattr(caller: Caller, node: number): Promise<ByteString[]>;
  removexattr(caller: Caller, node: number, name: ByteString): Promise<void>;

  /** Flushes, closes and returns everything. It waits for the server: the caller sets the deadline. */
  shutDown(): Promise<void>;
  /** The paths, for a person, of files with data that is not on the server. */
  unflushedPaths(): string[];
}
