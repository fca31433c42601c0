// The file system's attributes as Node's Stats, StatsFs and Dirent.
import { type BigIntStats, constants, type Stats, type StatsFs } from 'node:fs';
import type { Stat, Statfs } from '../vfs/file-system.ts';
import type { Dirent } from './api.ts';

const { S_IFMT, S_IFREG, S_IFDIR, S_IFLNK, S_IFBLK, S_IFCHR, S_IFIFO, S_IFSOCK } = constants;
const NFS_SUPER_MAGIC = 0x6969n;

class Typed {
  readonly #format: number;

  constructor(mode: number) {
    this.#format = mode & S_IFMT;
  }

  isFile(): boolean {
    return this.#format === S_IFREG;
  }

  isDirectory(): boolean {
    return this.#format === S_IFDIR;
  }

  isSymbolicLink(): boolean {
    return this.#format === S_IFLNK;
  }

  isBlockDevice(): boolean {
    return this.#format === S_IFBLK;
  }

  isCharacterDevice(): boolean {
    return this.#format === S_IFCHR;
  }

  isFIFO(): boolean {
    return this.#format === S_IFIFO;
  }

  isSocket(): boolean {
    return this.#format === S_IFSOCK;
  }
}

export function direntOf<Name extends string | Buffer>(
  name: Name,
  parentPath: string,
  type: number,
): Dirent<Name> {
  return Object.assign(new Typed(type), { name, parentPath });
}

function numbers(fields: Record<string, number | bigint>, big: boolean): Record<string, number | bigint> {
  return Object.fromEntries(
    Object.entries(fields).map(([name, value]) => [name, (big ? BigInt : Number)(value)]),
  );
}

/** As makedev(3). */
function deviceNumber({ major, minor }: Stat['rdev']): bigint {
  const [high, low] = [BigInt(major), BigInt(minor)];
  return ((high & 0xfffn) << 8n) | ((high >> 12n) << 44n) | (low & 0xffn) | ((low >> 8n) << 20n);
}

export function statsOf(stat: Stat, big = false): Stats & BigIntStats {
  const { mode, nlink, uid, gid, blksize, ino, size, blocks, atime, mtime, ctime, btime = 0n } = stat;
  const fields = { dev: 0, mode, nlink, uid, gid, rdev: deviceNumber(stat.rdev), blksize, ino, size, blocks };
  const stats: Record<string, unknown> = Object.assign(new Typed(mode), numbers(fields, big));
  for (const [name, time] of Object.entries({ atime, mtime, ctime, birthtime: btime })) {
    const milliseconds = big
      ? time / 1_000_000n
      : Number(time / 1_000_000_000n) * 1000 + Number(time % 1_000_000_000n) / 1e6;
    stats[`${name}Ms`] = milliseconds;
    if (big) stats[`${name}Ns`] = time;
    stats[name] = new Date(Math.round(Number(milliseconds)));
  }
  return stats as unknown as Stats & BigIntStats;
}

export function statsFsOf(space: Statfs, big = false): StatsFs {
  const {
    blockSize: bsize,
    blocks,
    blocksFree: bfree,
    blocksAvailable: bavail,
    files,
    filesFree: ffree,
  } = space;
  const fields = { type: NFS_SUPER_MAGIC, bsize, frsize: bsize, blocks, bfree, bavail, files, ffree };
  return numbers(fields, big) as unknown as StatsFs;
}
