// fuse-native 2.2.6 passes the access time in place of the modification time, and drops open flags.
// Its handlers do get the C structure of the call, so what it drops is read from there.
// The offsets are those of 64-bit Linux.
import { constants } from 'node:os';
import koffi from 'koffi';

/** fuse-native's fuse_thread_locals_t. */
const CALL = { info: 48, atime: 104, mtime: 112 } as const;
/** fuse-native's fuse_thread_t: after the attributes come two references, 35 handlers and the struct fuse. */
const THREAD_ATTRIBUTES = 16;
const THREAD_ATTRIBUTES_SIZE = process.arch === 'arm64' ? 64 : 56;
const THREAD_FUSE = THREAD_ATTRIBUTES + THREAD_ATTRIBUTES_SIZE + 8 * (2 + 35);
/** libfuse's struct fuse_file_info. */
const FILE_INFO = { flags: 0, writepage: 16, bits: 20, fh: 24 } as const;
const DIRECT_IO = 1;
/** libfuse 2.9's struct fuse, whose mutex is larger on arm64. */
const FUSE_CONF = process.arch === 'arm64' ? 152 : 144;
const FUSE = {
  use_ino: FUSE_CONF + 68,
  intr_signal: FUSE_CONF + 104,
  utime_omit_ok: FUSE_CONF + 140,
} as const;

function intAt(pointer: bigint, offset: number): number {
  return koffi.decode(pointer, offset, 'int');
}

function fileInfoOf(call: Buffer): bigint {
  return call.readBigUInt64LE(CALL.info);
}

/** The descriptor's flags, or 0 for the write-back of mapped pages. */
export function openFlagsOf(call: Buffer): number {
  const info = fileInfoOf(call);
  return intAt(info, FILE_INFO.writepage) ? 0 : intAt(info, FILE_INFO.flags);
}

export function handleOf(call: Buffer): number {
  return intAt(fileInfoOf(call), FILE_INFO.fh);
}

/** For an open or a create that is about to be answered. */
export function bypassKernelPages(call: Buffer): void {
  const info = fileInfoOf(call);
  koffi.encode(info, FILE_INFO.bits, 'int', intAt(info, FILE_INFO.bits) | DIRECT_IO);
}

/** UTIME_NOW and UTIME_OMIT alike, once they have been rounded to milliseconds. */
const NO_TIME_GIVEN = 1073n;

/** In milliseconds. `undefined` stands for both "now" and "leave it". */
export function timesOf(call: Buffer): { atime: bigint | undefined; mtime: bigint | undefined } {
  const [atime, mtime] = [CALL.atime, CALL.mtime]
    .map((offset) => call.readBigInt64LE(offset))
    .map((time) => (time === NO_TIME_GIVEN ? undefined : time));
  return { atime, mtime };
}

/**
 * libfuse silently drops a change of one time alone, which is how tar and rsync set them, unless a
 * flag is set that fuse-native has no way to ask for. False if the structure is not as expected.
 */
export function acceptSingleTimes(thread: Buffer): boolean {
  const fuse = thread.readBigUInt64LE(THREAD_FUSE);
  const recognised =
    intAt(fuse, FUSE.use_ino) === 1 && intAt(fuse, FUSE.intr_signal) === constants.signals.SIGUSR1;
  if (recognised) koffi.encode(fuse, FUSE.utime_omit_ok, 'int', 1);
  return recognised;
}
