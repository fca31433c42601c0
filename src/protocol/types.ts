// The data types that many operations share (RFC 8881 section 3.3), and the limits on their lengths.
import type { ByteString } from '../base/byte-string.ts';
import { array, bool, bytes, type Codec, fixedBytes, struct, u32, u64, type ValueOf } from '../xdr/codec.ts';
import { XdrError, type XdrReader } from '../xdr/reader.ts';
import type { XdrWriter } from '../xdr/writer.ts';

export const NFS_PROGRAM = 100003;
export const NFS_VERSION = 4;
export const CALLBACK_PROGRAM = 0x40000000;
export const CALLBACK_VERSION = 1;
export const Procedure = { NULL: 0, COMPOUND: 1 } as const;
export type MinorVersion = 1 | 2;

export const Limit = {
  /** NFS4_FHSIZE. */
  fileHandle: 128,
  /** NFS4_OPAQUE_LIMIT: owners, tags and the like. */
  opaque: 1024,
  /** Well past any NAME_MAX, so that a long name earns NAMETOOLONG instead of BADXDR. */
  name: 8192,
  linkText: 8192,
  bitmapWords: 8,
  /** The data of one READ or WRITE. */
  data: 16 * 1024 * 1024,
  /** All the attributes of one file, and the value of one extended attribute. */
  attributes: 1024 * 1024,
  aces: 8192,
  listEntries: 65536,
  operations: 256,
  smallArray: 1024,
} as const;

export const MAX_UINT64 = 0xffff_ffff_ffff_ffffn;

export type FileHandle = ByteString;
export const fileHandle = bytes(Limit.fileHandle);
export const component = bytes(Limit.name);
export const shortOpaque = bytes(Limit.opaque);
export const verifier = fixedBytes(8);
export const sessionId = fixedBytes(16);
export const ZERO_VERIFIER = '\0'.repeat(8) as ByteString;

export type Bitmap = readonly number[];
export const bitmap: Codec<Bitmap> = array(u32, Limit.bitmapWords);

export function bitmapOf(bits: Iterable<number>): Bitmap {
  const words: number[] = [];
  for (const bit of bits) {
    while (words.length <= bit >> 5) words.push(0);
    words[bit >> 5] = ((words[bit >> 5] as number) | (1 << (bit & 31))) >>> 0;
  }
  return words;
}

export function hasBit(words: Bitmap, bit: number): boolean {
  return ((words[bit >> 5] ?? 0) & (1 << (bit & 31))) !== 0;
}

export function intersection(a: Bitmap, b: Bitmap): Bitmap {
  return a.map((word, index) => (word & (b[index] ?? 0)) >>> 0);
}

export interface Stateid {
  readonly seqid: number;
  readonly other: ByteString;
}

export const stateid: Codec<Stateid> = {
  write(writer: XdrWriter, value: Stateid): void {
    writer.u32(value.seqid);
    writer.fixedBytes(value.other);
  },
  read: (reader) => ({ seqid: reader.u32(), other: reader.fixedBytes(12) }),
};

// The special stateids of RFC 8881 section 8.2.3.
const ZEROS = '\0'.repeat(12) as ByteString;
export const ANONYMOUS_STATEID: Stateid = { seqid: 0, other: ZEROS };
export const CURRENT_STATEID: Stateid = { seqid: 1, other: ZEROS };
export const INVALID_STATEID: Stateid = { seqid: 0xffffffff, other: ZEROS };
export const READ_BYPASS_STATEID: Stateid = { seqid: 0xffffffff, other: '\xff'.repeat(12) as ByteString };

const BILLION = 1_000_000_000n;

/** Splits nanoseconds since 1970 as a timespec does: the fraction is never negative. */
export function splitTime(nanoseconds: bigint): { seconds: bigint; nseconds: number } {
  const fraction = ((nanoseconds % BILLION) + BILLION) % BILLION;
  return { seconds: (nanoseconds - fraction) / BILLION, nseconds: Number(fraction) };
}

/** A time that is encoded as given, even out of range. Only for playing a server that sends such. */
export function uncheckedTime(seconds: bigint, nseconds: number): bigint {
  return { seconds, nseconds } as unknown as bigint;
}

/** nfstime4, as nanoseconds since 1970. */
export const time: Codec<bigint> = {
  write(writer: XdrWriter, value: bigint): void {
    const { seconds, nseconds } = typeof value === 'bigint' ? splitTime(value) : value;
    writer.i64(seconds);
    writer.u32(nseconds);
  },
  read(reader: XdrReader): bigint {
    const seconds = reader.i64();
    const nseconds = reader.u32();
    if (nseconds > 999_999_999) throw new XdrError(`a time has ${nseconds} nanoseconds`);
    return seconds * BILLION + BigInt(nseconds);
  },
};

/** A time as a server shows it. FreeBSD keeps an exclusive create's verifier in one, whatever nanoseconds that makes. */
export const shownTime: Codec<bigint> = {
  write: time.write,
  read: (reader) => reader.i64() * BILLION + BigInt(Math.min(reader.u32(), 999_999_999)),
};

export const FileType = { REG: 1, DIR: 2, BLK: 3, CHR: 4, LNK: 5, SOCK: 6, FIFO: 7 } as const;

export const changeInfo = struct({ atomic: bool, before: u64, after: u64 });
export type ChangeInfo = ValueOf<typeof changeInfo>;

export const device = struct({ major: u32, minor: u32 });

/** open_owner4 and lock_owner4. */
export const stateOwner = struct({ clientid: u64, owner: shortOpaque });

export const ace = struct({ type: u32, flag: u32, accessMask: u32, who: shortOpaque });
export type Ace = ValueOf<typeof ace>;
export const acl = array(ace, Limit.aces);
