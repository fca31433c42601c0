// The file calls that a server needs and Node lacks, or has without 64-bit offsets and nanoseconds.
import { type ByteString, bytesOf } from '../../base/byte-string.ts';
import { type Argument, checked, libcFunction } from '../libc.ts';

const cPread = checked('long pread64(int, void *, size_t, int64_t)');
const cPwrite = checked('long pwrite64(int, const void *, size_t, int64_t)');
const cFtruncate = checked('int ftruncate64(int, int64_t)');
const cFallocate = checked('int fallocate64(int, int, int64_t, int64_t)');
const cLseek = checked<number | bigint>('int64_t lseek64(int, int64_t, int)');
const cCopyFileRange = checked('long copy_file_range(int, void *, int, void *, size_t, unsigned int)');
const cIoctl = checked('int ioctl(int, unsigned long, const void *)');
const cFadvise = libcFunction<(...all: Argument[]) => number>(
  'int posix_fadvise64(int, int64_t, int64_t, int)',
);
const cUtimensat = checked('int utimensat(int, const char *, const void *, int)');
const cMknodat = checked('int mknodat(int, const void *, unsigned int, uint64_t)');
const cLinkat = checked('int linkat(int, const char *, int, const void *, int)');
const cReadlinkat = checked('long readlinkat(int, const char *, void *, size_t)');
const cNameToHandleAt = libcFunction<(...all: Argument[]) => number>(
  'int name_to_handle_at(int, const char *, void *, void *, int)',
);
const cGetxattr = checked('long getxattr(const char *, const void *, void *, size_t)');
const cSetxattr = checked('int setxattr(const char *, const void *, const void *, size_t, int)');
const cListxattr = checked('long listxattr(const char *, void *, size_t)');
const cRemovexattr = checked('int removexattr(const char *, const void *)');

export const O_PATH = 0o10000000;
const AT_FDCWD = -100;
const AT_SYMLINK_FOLLOW = 0x400;
const AT_EMPTY_PATH = 0x1000;
const FALLOC_FL_KEEP_SIZE_AND_PUNCH_HOLE = 3;
const FICLONERANGE = 0x4020940d;
const PATH_MAX = 4096;
const MAX_HANDLE_SZ = 128;
const XATTR_SIZE_MAX = 65536;

function terminated(name: ByteString): Buffer {
  return Buffer.from(`${name}\0`, 'latin1');
}

/** Names exactly the file that is open, wherever it has moved. A symbolic link is not followed. */
export function descriptorPath(descriptor: number): string {
  return `/proc/self/fd/${descriptor}`;
}

/** Fills `buffer`, short only at the end of the file. */
export function readAt(descriptor: number, buffer: Buffer, offset: bigint): number {
  let done = 0;
  while (done < buffer.length) {
    const count = cPread(descriptor, buffer.subarray(done), buffer.length - done, offset + BigInt(done));
    if (count === 0) break;
    done += count;
  }
  return done;
}

export function writeAt(descriptor: number, data: Buffer, offset: bigint): void {
  for (let done = 0; done < data.length; ) {
    done += cPwrite(descriptor, data.subarray(done), data.length - done, offset + BigInt(done));
  }
}

export function truncateTo(descriptor: number, size: bigint): void {
  cFtruncate(descriptor, size);
}

export function allocate(descriptor: number, offset: bigint, length: bigint): void {
  cFallocate(descriptor, 0, offset, length);
}

export function punchHole(descriptor: number, offset: bigint, length: bigint): void {
  cFallocate(descriptor, FALLOC_FL_KEEP_SIZE_AND_PUNCH_HOLE, offset, length);
}

export const Whence = { DATA: 3, HOLE: 4 } as const;

export function seek(descriptor: number, offset: bigint, whence: number): bigint {
  return BigInt(cLseek(descriptor, offset, whence));
}

export interface FilePosition {
  readonly descriptor: number;
  readonly offset: bigint;
}

export function copyRange(from: FilePosition, to: FilePosition, length: number): number {
  const [source, target] = [BigInt64Array.of(from.offset), BigInt64Array.of(to.offset)];
  return cCopyFileRange(from.descriptor, source, to.descriptor, target, length, 0);
}

export function cloneRange(from: FilePosition, to: FilePosition, length: bigint): void {
  cIoctl(
    to.descriptor,
    FICLONERANGE,
    BigInt64Array.of(BigInt(from.descriptor), from.offset, length, to.offset),
  );
}

export const Fadvise = { NORMAL: 0, RANDOM: 1, SEQUENTIAL: 2, WILLNEED: 3, DONTNEED: 4, NOREUSE: 5 } as const;

/** Whether the kernel took the advice. A length of 0 reaches to the end of the file. */
export function fadvise(descriptor: number, offset: bigint, length: bigint, advice: number): boolean {
  return cFadvise(descriptor, offset, length, advice) === 0;
}

export type TimeToSet = { seconds: bigint; nseconds: number } | 'now' | 'omit';

export function setTimes(descriptor: number, access: TimeToSet, modify: TimeToSet): void {
  const timespec = (time: TimeToSet): bigint[] => {
    if (typeof time === 'object') return [time.seconds, BigInt(time.nseconds)];
    return [0n, time === 'now' ? (1n << 30n) - 1n : (1n << 30n) - 2n];
  };
  cUtimensat(AT_FDCWD, descriptorPath(descriptor), BigInt64Array.from([access, modify].flatMap(timespec)), 0);
}

export interface DeviceNumber {
  readonly major: number;
  readonly minor: number;
}

export function splitDevice(device: bigint): DeviceNumber {
  return {
    major: Number(((device >> 8n) & 0xfffn) | ((device >> 32n) & 0xfffff000n)),
    minor: Number((device & 0xffn) | ((device >> 12n) & 0xffffff00n)),
  };
}

export function makeNode(directory: number, name: ByteString, mode: number, device?: DeviceNumber): void {
  const [major, minor] = [BigInt(device?.major ?? 0), BigInt(device?.minor ?? 0)];
  const number =
    ((major & 0xfffn) << 8n) | ((major >> 12n) << 44n) | (minor & 0xffn) | ((minor >> 8n) << 20n);
  cMknodat(directory, terminated(name), mode, number);
}

export function linkInto(descriptor: number, directory: number, name: ByteString): void {
  cLinkat(AT_FDCWD, descriptorPath(descriptor), directory, terminated(name), AT_SYMLINK_FOLLOW);
}

export function linkText(descriptor: number): Buffer {
  const text = Buffer.allocUnsafe(PATH_MAX);
  return text.subarray(0, cReadlinkat(descriptor, '', text, text.length));
}

const handleWords = new Int32Array(2 + MAX_HANDLE_SZ / 4);
const mountId = new Int32Array(1);

/** The file system's own handle, which tells apart two files that had one inode number in turn. */
export function kernelHandle(descriptor: number): Int32Array | undefined {
  handleWords[0] = MAX_HANDLE_SZ;
  if (cNameToHandleAt(descriptor, '', handleWords, mountId, AT_EMPTY_PATH) < 0) return undefined;
  return handleWords.slice(2, 2 + (handleWords[0] >> 2));
}

const xattrRoom = Buffer.allocUnsafe(XATTR_SIZE_MAX);

export function readXattr(descriptor: number, name: ByteString): Buffer {
  const length = cGetxattr(descriptorPath(descriptor), terminated(name), xattrRoom, xattrRoom.length);
  return Buffer.from(xattrRoom.subarray(0, length));
}

/** `flags` is 0, XATTR_CREATE (1) or XATTR_REPLACE (2). */
export function writeXattr(descriptor: number, name: ByteString, value: Buffer, flags: number): void {
  cSetxattr(descriptorPath(descriptor), terminated(name), value, value.length, flags);
}

export function xattrNames(descriptor: number): ByteString[] {
  const length = cListxattr(descriptorPath(descriptor), xattrRoom, xattrRoom.length);
  return bytesOf(xattrRoom, 0, length).split('\0').slice(0, -1) as ByteString[];
}

export function removeXattr(descriptor: number, name: ByteString): void {
  cRemovexattr(descriptorPath(descriptor), terminated(name));
}
