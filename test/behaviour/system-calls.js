// The system calls that Node lacks. Each throws an error with a `code`, like those of node:fs.
// The numbers and layouts are those of 64-bit Linux.
import { getSystemErrorName } from 'node:util';
import koffi from 'koffi';

const libc = koffi.load(null);

export function bind(prototype) {
  const call = libc.func(prototype);
  return (...values) => {
    const result = call(...values);
    if (Number(result) !== -1) return result;
    const code = getSystemErrorName(-koffi.errno());
    throw Object.assign(new Error(`${code}: ${/(\w+)\(/.exec(prototype)[1]}`), { code });
  };
}

export const Allocate = { KEEP_SIZE: 1, PUNCH_HOLE: 3 };
export const Seek = { SET: 0, END: 2, DATA: 3, HOLE: 4 };
export const Xattr = { CREATE: 1, REPLACE: 2 };
export const Flock = { SHARED: 1, EXCLUSIVE: 2, NO_WAIT: 4, UNLOCK: 8 };
export const Rename = { NO_REPLACE: 1, EXCHANGE: 2 };
const AT_FDCWD = -100;

export const fallocate = bind('int fallocate(int, int, int64_t, int64_t)');
export const lseek = bind('int64_t lseek(int, int64_t, int)');
export const flock = bind('int flock(int, int)');
export const mknod = bind('int mknod(const char *, uint32_t, uint64_t)');
export const dup = bind('int dup(int)');
export const setresuid = bind('int setresuid(int, int, int)');
export const setresgid = bind('int setresgid(int, int, int)');
export const truncate = bind('int truncate(const char *, int64_t)');
export const removexattr = bind('int removexattr(const char *, const char *)');
export const getxattrInto = bind('long getxattr(const char *, const char *, void *, size_t)');
export const listxattrInto = bind('long listxattr(const char *, void *, size_t)');

const renameat2 = bind('int renameat2(int, const char *, int, const char *, uint32_t)');
export const renameWith = (from, to, flags) => renameat2(AT_FDCWD, from, AT_FDCWD, to, flags);

const copyFileRange = bind('long copy_file_range(int, void *, int, void *, size_t, uint32_t)');
export const copyRange = (from, fromOffset, to, toOffset, length) =>
  copyFileRange(
    from,
    BigInt64Array.of(BigInt(fromOffset)),
    to,
    BigInt64Array.of(BigInt(toOffset)),
    length,
    0,
  );

const utimensat = bind('int utimensat(int, const char *, void *, int)');
export const Time = { NOW: [0, 2 ** 30 - 1], OMIT: [0, 2 ** 30 - 2] };
/** Each time is [seconds, nanoseconds]. */
export const setTimes = (path, atime, mtime) =>
  utimensat(AT_FDCWD, path, BigInt64Array.from([...atime, ...mtime], BigInt), 0);

const setxattrFrom = bind('int setxattr(const char *, const char *, const void *, size_t, int)');
export const setxattr = (path, name, value, flags = 0) =>
  setxattrFrom(path, name, Buffer.from(value), Buffer.byteLength(value), flags);

export function getxattr(path, name) {
  const value = Buffer.alloc(65536);
  return value.subarray(0, getxattrInto(path, name, value, value.length));
}

export function listUserXattrs(path) {
  const list = Buffer.alloc(65536);
  const names = list.toString('utf8', 0, listxattrInto(path, list, list.length)).split('\0');
  return names.filter((name) => name.startsWith('user.')).sort();
}

const fcntl = bind('int fcntl(int, int, void *)');
const lockTypes = ['read', 'write', 'unlock'];
const lockCommands = { process: { test: 5, set: 6, wait: 7 }, description: { test: 36, set: 37, wait: 38 } };

function lockCall(command, descriptor, type, start, length) {
  const range = Buffer.alloc(32);
  range.writeInt16LE(lockTypes.indexOf(type), 0);
  range.writeBigInt64LE(BigInt(start), 8);
  range.writeBigInt64LE(BigInt(length), 16);
  fcntl(descriptor, command, range);
  return [lockTypes[range.readInt16LE(0)], Number(range.readBigInt64LE(8)), Number(range.readBigInt64LE(16))];
}

/** `type` is 'read', 'write' or 'unlock'. A length of 0 reaches to infinity. */
export function lock(descriptor, type, start = 0, length = 0, { owner = 'process', wait = false } = {}) {
  lockCall(lockCommands[owner][wait ? 'wait' : 'set'], descriptor, type, start, length);
}

/** The [type, start, length] of a lock that is in the way, or null. */
export function testLock(descriptor, type, start = 0, length = 0, { owner = 'process' } = {}) {
  const found = lockCall(lockCommands[owner].test, descriptor, type, start, length);
  return found[0] === 'unlock' ? null : found;
}

const mmap = bind('intptr_t mmap(void *, size_t, int, int, int, int64_t)');
const msync = bind('int msync(intptr_t, size_t, int)');
const munmap = bind('int munmap(intptr_t, size_t)');
const copyOut = libc.func('void *memcpy(void *, intptr_t, size_t)');
const copyIn = libc.func('void *memcpy(intptr_t, const void *, size_t)');
const [PROT_READ_WRITE, MAP_SHARED, MAP_PRIVATE, MAP_ANONYMOUS, MS_SYNC] = [3, 1, 2, 0x20, 4];

/** Maps a file, or with the descriptor -1 fresh memory, which is aligned as O_DIRECT needs. */
export function map(descriptor, size, { shared = true } = {}) {
  const flags = (shared ? MAP_SHARED : MAP_PRIVATE) | (descriptor < 0 ? MAP_ANONYMOUS : 0);
  const address = mmap(null, size, PROT_READ_WRITE, flags, descriptor, 0);
  return {
    address,
    read(offset, length) {
      const bytes = Buffer.alloc(length);
      copyOut(bytes, address + offset, length);
      return bytes;
    },
    write: (offset, bytes) => copyIn(address + offset, Buffer.from(bytes), Buffer.byteLength(bytes)),
    sync: () => msync(address, size, MS_SYNC),
    unmap: () => munmap(address, size),
  };
}

export const readToAddress = bind('long pread(int, intptr_t, size_t, int64_t)');
export const writeFromAddress = bind('long pwrite(int, intptr_t, size_t, int64_t)');

const getdents = bind('long getdents64(int, void *, size_t)');
/** One batch of a directory's entries, as the kernel gives them. Empty at the end. */
export function readEntries(descriptor, room = 1024) {
  const batch = Buffer.alloc(room);
  const entries = [];
  for (let at = 0, end = getdents(descriptor, batch, room); at < end; at += batch.readUInt16LE(at + 16)) {
    const name = batch.toString('latin1', at + 19, batch.indexOf(0, at + 19));
    entries.push({ name, inode: batch.readBigUInt64LE(at), next: batch.readBigInt64LE(at + 8) });
  }
  return entries;
}
