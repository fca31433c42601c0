// Attributes as the arrays of 32-bit words that fuse-native.c takes.
import type { Stat, Statfs } from '../../vfs/file-system.ts';
import { encodeDevice } from '../device-number.ts';

const LARGEST_WORD = 0xffff_ffffn;

function twoWords(value: bigint): [low: number, high: number] {
  return [Number(value & LARGEST_WORD), Number((value >> 32n) & LARGEST_WORD)];
}

/** fuse-native has no times before 1970. */
function milliseconds(nanoseconds: bigint): [low: number, high: number] {
  return twoWords(nanoseconds < 0n ? 0n : nanoseconds / 1_000_000n);
}

/** The high word is scattered, so that file systems with the same small numbers stay apart. */
function shortInodeNumber(ino: bigint): number {
  const [low, high] = twoWords(ino);
  return (low ^ Math.imul(high, 0x9e37_79b1)) >>> 0 || 1;
}

export function statWords(stat: Stat): Uint32Array {
  const device = 0;
  return Uint32Array.of(
    stat.mode,
    stat.uid,
    stat.gid,
    ...twoWords(stat.size),
    device,
    stat.nlink,
    shortInodeNumber(stat.ino),
    encodeDevice(stat.rdev),
    stat.blksize,
    ...twoWords(stat.blocks),
    ...milliseconds(stat.atime),
    ...milliseconds(stat.mtime),
    ...milliseconds(stat.ctime),
  );
}

export const NO_STAT = new Uint32Array(18);
const INO_WORD = 7;

/** All that a listing tells of a file. */
export function listedWords(type: number, ino: bigint): Uint32Array {
  const words = NO_STAT.slice();
  words[0] = type;
  words[INO_WORD] = shortInodeNumber(ino);
  return words;
}

export const NO_STATFS = new Uint32Array(11);

/** Blocks are made larger until their number fits a word. */
export function statfsWords(statfs: Statfs): Uint32Array {
  let shift = 0n;
  while (statfs.blocks >> shift > LARGEST_WORD) shift++;
  const blockSize = statfs.blockSize * 2 ** Number(shift);
  const word = (count: bigint): number => Number(count < LARGEST_WORD ? count : LARGEST_WORD);
  const blocks = [statfs.blocks, statfs.blocksFree, statfs.blocksAvailable].map((count) =>
    word(count >> shift),
  );
  const files = [statfs.files, statfs.filesFree, statfs.filesFree].map(word);
  const [fsid, flags] = [0, 0];
  return Uint32Array.of(blockSize, blockSize, ...blocks, ...files, fsid, flags, statfs.nameMax);
}
