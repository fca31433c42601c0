// File attributes (RFC 8881 section 5, RFC 7862 section 12, RFC 8276 section 8.2).
import { type ByteString, NO_BYTES } from '../base/byte-string.ts';
import { array, bool, type Codec, struct, u32, u64, union, type ValueOf } from '../xdr/codec.ts';
import { XdrError, XdrReader } from '../xdr/reader.ts';
import type { XdrWriter } from '../xdr/writer.ts';
import {
  acl,
  type Bitmap,
  bitmap,
  bitmapOf,
  component,
  device,
  fileHandle,
  hasBit,
  Limit,
  shortOpaque,
  shownTime,
  time,
} from './types.ts';

const setTime = union({ server: [0, {}], client: [1, { time }] });
export type SetTime = ValueOf<typeof setTime>;

const pathname = array(component, Limit.smallArray);
const fsLocations = struct({
  root: pathname,
  locations: array(
    struct({ servers: array(shortOpaque, Limit.smallArray), path: pathname }),
    Limit.smallArray,
  ),
});

/** In order of number, which is their order on the wire. */
const TABLE = {
  supportedAttrs: [0, bitmap],
  type: [1, u32],
  fhExpireType: [2, u32],
  change: [3, u64],
  size: [4, u64],
  linkSupport: [5, bool],
  symlinkSupport: [6, bool],
  namedAttr: [7, bool],
  fsid: [8, struct({ major: u64, minor: u64 })],
  uniqueHandles: [9, bool],
  leaseTime: [10, u32],
  rdattrError: [11, u32],
  acl: [12, acl],
  aclsupport: [13, u32],
  cansettime: [15, bool],
  caseInsensitive: [16, bool],
  casePreserving: [17, bool],
  chownRestricted: [18, bool],
  filehandle: [19, fileHandle],
  fileid: [20, u64],
  filesAvail: [21, u64],
  filesFree: [22, u64],
  filesTotal: [23, u64],
  fsLocations: [24, fsLocations],
  homogeneous: [26, bool],
  maxfilesize: [27, u64],
  maxlink: [28, u32],
  maxname: [29, u32],
  maxread: [30, u64],
  maxwrite: [31, u64],
  mode: [33, u32],
  noTrunc: [34, bool],
  numlinks: [35, u32],
  owner: [36, shortOpaque],
  ownerGroup: [37, shortOpaque],
  rawdev: [41, device],
  spaceAvail: [42, u64],
  spaceFree: [43, u64],
  spaceTotal: [44, u64],
  spaceUsed: [45, u64],
  timeAccess: [47, time],
  timeAccessSet: [48, setTime],
  timeCreate: [50, time],
  timeDelta: [51, time],
  timeMetadata: [52, time],
  timeModify: [53, time],
  timeModifySet: [54, setTime],
  mountedOnFileid: [55, u64],
  fsLayoutTypes: [62, array(u32, Limit.smallArray)],
  suppattrExclcreat: [75, bitmap],
  cloneBlksize: [77, u32],
  changeAttrType: [79, u32],
  /** RFC 8275. */
  modeUmask: [81, struct({ mode: u32, umask: u32 })],
  xattrSupport: [82, bool],
} as const;

export type AttributeName = keyof typeof TABLE;

export type Attributes = { -readonly [K in AttributeName]?: ValueOf<(typeof TABLE)[K][1]> } & {
  /** Set by decoding: an attribute outside the table stopped it, since its length cannot be known. */
  unknown?: true;
};

interface Row {
  readonly name: AttributeName;
  readonly bit: number;
  readonly codec: Codec<unknown>;
  readShown(reader: XdrReader): unknown;
}

const LENIENT = new Map<Codec<unknown>, Row['readShown']>([
  [time, shownTime.read],
  [bool, (reader: XdrReader): boolean => reader.u32() !== 0],
  [shortOpaque, (reader: XdrReader): string => reader.bytes(Limit.attributes).slice(0, Limit.opaque)],
]);

const ROWS: readonly Row[] = Object.entries(TABLE).map(([name, [bit, codec]]) => ({
  name: name as AttributeName,
  bit,
  codec,
  readShown: LENIENT.get(codec) ?? codec.read,
}));
const ROW_OF_NAME: ReadonlyMap<string, Row> = new Map(ROWS.map((row) => [row.name, row]));
const ROW_OF_BIT: (Row | undefined)[] = [];
for (const row of ROWS) ROW_OF_BIT[row.bit] = row;

export function attributeMask(...names: readonly AttributeName[]): Bitmap {
  return bitmapOf(names.map((name) => TABLE[name][0]));
}

export function attributeNames(mask: Bitmap): AttributeName[] {
  return ROWS.filter((row) => hasBit(mask, row.bit)).map((row) => row.name);
}

export function hasAttribute(mask: Bitmap, name: AttributeName): boolean {
  return hasBit(mask, TABLE[name][0]);
}

/** fattr4. */
export const attributes: Codec<Attributes> = {
  write(writer: XdrWriter, values: Attributes): void {
    const rows: Row[] = [];
    for (const name in values) {
      const row = ROW_OF_NAME.get(name);
      if (row && values[row.name] !== undefined) rows.push(row);
    }
    if (rows.length > 1) rows.sort((a, b) => a.bit - b.bit);
    bitmap.write(writer, bitmapOf(rows.map((row) => row.bit)));
    const setLength = writer.laterU32();
    const start = writer.length;
    for (const row of rows) row.codec.write(writer, values[row.name]);
    setLength(writer.length - start);
  },
  read: (outer) => readAttributes(outer, bitmap.read(outer), true),
};

/** fattr4 in a reply. A value that is odd, but of a known length, must not cost the reply. */
export const shownAttributes: Codec<Attributes> = {
  write: attributes.write,
  read(reader: XdrReader): Attributes {
    const mask = bitmap.read(reader);
    const low = mask[0] ?? 0;
    const high = mask[1] ?? 0;
    const ofInode = mask.length === 2 && (low & ~INODE_LOW) === 0 && (high & ~INODE_HIGH) === 0;
    return ofInode ? readInodeAttributes(reader, low, high) : readAttributes(reader, mask, false);
  },
};

const bit = (name: AttributeName): number => 1 << (TABLE[name][0] & 31);
const TYPE = bit('type');
const CHANGE = bit('change');
const SIZE = bit('size');
const FSID = bit('fsid');
const RDATTR_ERROR = bit('rdattrError');
const FILEHANDLE = bit('filehandle');
const FILEID = bit('fileid');
const INODE_LOW = TYPE | CHANGE | SIZE | FSID | RDATTR_ERROR | FILEHANDLE | FILEID;
const MODE = bit('mode');
const NUMLINKS = bit('numlinks');
const OWNER = bit('owner');
const GROUP = bit('ownerGroup');
const RAWDEV = bit('rawdev');
const USED = bit('spaceUsed');
const ATIME = bit('timeAccess');
const BTIME = bit('timeCreate');
const CTIME = bit('timeMetadata');
const MTIME = bit('timeModify');
const MOUNTED_ON = bit('mountedOnFileid');
const INODE_HIGH =
  MODE | NUMLINKS | OWNER | GROUP | RAWDEV | USED | ATIME | BTIME | CTIME | MTIME | MOUNTED_ON;

/** Reads an owner or a group, which is mostly that of the file before. */
function nameReader(): (reader: XdrReader) => ByteString {
  let last = NO_BYTES;
  return (reader) => {
    last = reader.likelyBytes(reader.length(Limit.attributes), last);
    if (last.length > Limit.opaque) last = last.slice(0, Limit.opaque) as ByteString;
    return last;
  };
}

const [readOwner, readGroup] = [nameReader(), nameReader()];

/** Nearly every reply has some of these and no others, so they are spelled out: the table is several times slower. */
function readInodeAttributes(reader: XdrReader, low: number, high: number): Attributes {
  const length = reader.length(Limit.attributes);
  const start = reader.skip(length);
  const next = reader.position;
  reader.position = start;
  const values: Attributes = {
    type: low & TYPE ? reader.u32() : undefined,
    change: low & CHANGE ? reader.u64() : undefined,
    size: low & SIZE ? reader.u64() : undefined,
    fsid: low & FSID ? { major: reader.u64(), minor: reader.u64() } : undefined,
    rdattrError: low & RDATTR_ERROR ? reader.u32() : undefined,
    filehandle: low & FILEHANDLE ? fileHandle.read(reader) : undefined,
    fileid: low & FILEID ? reader.u64() : undefined,
    mode: high & MODE ? reader.u32() : undefined,
    numlinks: high & NUMLINKS ? reader.u32() : undefined,
    owner: high & OWNER ? readOwner(reader) : undefined,
    ownerGroup: high & GROUP ? readGroup(reader) : undefined,
    rawdev: high & RAWDEV ? { major: reader.u32(), minor: reader.u32() } : undefined,
    spaceUsed: high & USED ? reader.u64() : undefined,
    timeAccess: high & ATIME ? shownTime.read(reader) : undefined,
    timeCreate: high & BTIME ? shownTime.read(reader) : undefined,
    timeMetadata: high & CTIME ? shownTime.read(reader) : undefined,
    timeModify: high & MTIME ? shownTime.read(reader) : undefined,
    mountedOnFileid: high & MOUNTED_ON ? reader.u64() : undefined,
  };
  if (reader.position > start + length)
    throw new XdrError('the attributes are shorter than their bitmap says');
  reader.position = next;
  return values;
}

function readAttributes(outer: XdrReader, mask: Bitmap, strict: boolean): Attributes {
  const reader = new XdrReader(outer.opaque(Limit.attributes));
  const values: Record<string, unknown> = {};
  for (let index = 0; index < mask.length; index++) {
    for (let word = mask[index] as number; word !== 0; word &= word - 1) {
      const row = ROW_OF_BIT[index * 32 + 31 - Math.clz32(word & -word)];
      if (!row) return { ...values, unknown: true };
      values[row.name] = strict ? row.codec.read(reader) : row.readShown(reader);
    }
  }
  if (strict && reader.remaining > 0) throw new XdrError('the attributes are longer than their bitmap says');
  return values;
}
