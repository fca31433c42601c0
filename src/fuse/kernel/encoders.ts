// The file system's results as the kernel's structures.
import type { Entry, Opened, Stat, Statfs } from '../../vfs/file-system.ts';
import { encodeDevice } from '../device-number.ts';
import {
  ATTR,
  ATTR_OUT,
  ENTRY_OUT,
  FOPEN,
  KSTATFS,
  OPEN_OUT,
  STATX,
  STATX_MASK,
  STATX_OUT,
  SX_TIME,
  WRITE_OUT,
} from './abi.ts';
import type { Outgoing } from './message.ts';

export const NANOSECONDS = 1_000_000_000n;
const LONGEST_VALIDITY = 2 ** 40;

/** Before 1970 the seconds are negative, and the nanoseconds still count forward. */
function putTime(reply: Outgoing, secondsAt: number, nanosecondsAt: number, time: bigint): void {
  const nanoseconds = Number(time % NANOSECONDS);
  reply.u64(secondsAt, nanoseconds < 0 ? time / NANOSECONDS - 1n : time / NANOSECONDS);
  reply.u32(nanosecondsAt, nanoseconds < 0 ? nanoseconds + 1e9 : nanoseconds);
}

function putValidity(reply: Outgoing, secondsAt: number, nanosecondsAt: number, milliseconds: number): void {
  if (!(milliseconds > 0)) return;
  const bounded = Math.min(milliseconds, LONGEST_VALIDITY);
  reply.id(secondsAt, Math.floor(bounded / 1000));
  reply.u32(nanosecondsAt, (bounded % 1000) * 1e6);
}

function putStat(reply: Outgoing, at: number, stat: Stat): void {
  reply.u64(at + ATTR.ino, stat.ino);
  reply.u64(at + ATTR.size, stat.size);
  reply.u64(at + ATTR.blocks, stat.blocks);
  putTime(reply, at + ATTR.atime, at + ATTR.atimensec, stat.atime);
  putTime(reply, at + ATTR.mtime, at + ATTR.mtimensec, stat.mtime);
  putTime(reply, at + ATTR.ctime, at + ATTR.ctimensec, stat.ctime);
  reply.u32(at + ATTR.mode, stat.mode);
  reply.u32(at + ATTR.nlink, stat.nlink);
  reply.u32(at + ATTR.uid, stat.uid);
  reply.u32(at + ATTR.gid, stat.gid);
  reply.u32(at + ATTR.rdev, encodeDevice(stat.rdev));
  reply.u32(at + ATTR.blksize, stat.blksize);
}

export function encodeAttributes(reply: Outgoing, stat: Stat): void {
  reply.add(ATTR_OUT.SIZE);
  putValidity(reply, ATTR_OUT.attr_valid, ATTR_OUT.attr_valid_nsec, stat.validFor);
  putStat(reply, ATTR_OUT.attr, stat);
}

export function encodeStatx(reply: Outgoing, stat: Stat): void {
  const at = reply.add(STATX_OUT.SIZE) + STATX_OUT.stat;
  const putSxTime = (field: number, time: bigint): void =>
    putTime(reply, at + field + SX_TIME.tv_sec, at + field + SX_TIME.tv_nsec, time);
  putValidity(reply, STATX_OUT.attr_valid, STATX_OUT.attr_valid_nsec, stat.validFor);
  reply.u32(at + STATX.mask, STATX_MASK.BASIC_STATS | (stat.btime === undefined ? 0 : STATX_MASK.BTIME));
  reply.u32(at + STATX.blksize, stat.blksize);
  reply.u32(at + STATX.nlink, stat.nlink);
  reply.u32(at + STATX.uid, stat.uid);
  reply.u32(at + STATX.gid, stat.gid);
  reply.u16(at + STATX.mode, stat.mode);
  reply.u64(at + STATX.ino, stat.ino);
  reply.u64(at + STATX.size, stat.size);
  reply.u64(at + STATX.blocks, stat.blocks);
  putSxTime(STATX.atime, stat.atime);
  putSxTime(STATX.btime, stat.btime ?? 0n);
  putSxTime(STATX.ctime, stat.ctime);
  putSxTime(STATX.mtime, stat.mtime);
  reply.u32(at + STATX.rdev_major, stat.rdev.major);
  reply.u32(at + STATX.rdev_minor, stat.rdev.minor);
}

/** A number stands for no entry: node 0, which the kernel remembers for that many milliseconds. */
export function encodeEntry(reply: Outgoing, entry: Entry | number): void {
  const at = reply.add(ENTRY_OUT.SIZE);
  const validFor = typeof entry === 'number' ? entry : entry.validFor;
  putValidity(reply, at + ENTRY_OUT.entry_valid, at + ENTRY_OUT.entry_valid_nsec, validFor);
  if (typeof entry === 'number') return;
  reply.id(at + ENTRY_OUT.nodeid, entry.node);
  putValidity(reply, at + ENTRY_OUT.attr_valid, at + ENTRY_OUT.attr_valid_nsec, entry.stat.validFor);
  putStat(reply, at + ENTRY_OUT.attr, entry.stat);
}

export function encodeOpened(reply: Outgoing, { handle, keepCache, direct }: Opened): void {
  const at = reply.add(OPEN_OUT.SIZE);
  reply.id(at + OPEN_OUT.fh, handle);
  const directFlags = direct ? FOPEN.DIRECT_IO | FOPEN.PARALLEL_DIRECT_WRITES : 0;
  reply.u32(at + OPEN_OUT.open_flags, directFlags | (keepCache ? FOPEN.KEEP_CACHE : 0));
}

export function encodeCount(reply: Outgoing, count: number): void {
  reply.add(WRITE_OUT.SIZE);
  reply.u32(WRITE_OUT.size, count);
}

export function encodeStatfs(reply: Outgoing, statfs: Statfs): void {
  reply.add(KSTATFS.SIZE);
  reply.u64(KSTATFS.blocks, statfs.blocks);
  reply.u64(KSTATFS.bfree, statfs.blocksFree);
  reply.u64(KSTATFS.bavail, statfs.blocksAvailable);
  reply.u64(KSTATFS.files, statfs.files);
  reply.u64(KSTATFS.ffree, statfs.filesFree);
  reply.u32(KSTATFS.bsize, statfs.blockSize);
  reply.u32(KSTATFS.frsize, statfs.blockSize);
  reply.u32(KSTATFS.namelen, statfs.nameMax);
}
