// What GETATTR, READDIR and VERIFY say about a file (RFC 8881 section 5).
import { type BigIntStats, type BigIntStatsFs, statfsSync } from 'node:fs';
import type { ByteString } from '../../base/byte-string.ts';
import { type AttributeName, type Attributes, attributeMask } from '../../protocol/attributes.ts';
import { LayoutType } from '../../protocol/operations/layouts.ts';
import { Status } from '../../protocol/status.ts';
import type { Bitmap, MinorVersion } from '../../protocol/types.ts';
import { readXattr, splitDevice } from '../../sys/files/file-calls.ts';
import type { Instance } from '../instance.ts';
import { LIMITS } from '../limits.ts';
import { refuse, statusOf } from '../refusal.ts';
import type { ExportFile } from './export-file.ts';

interface Subject {
  readonly server: Instance;
  readonly minorVersion: MinorVersion;
  readonly file: ExportFile;
  readonly stats: BigIntStats;
  space(): BigIntStatsFs;
}

const CHANGE_TYPE_IS_MONOTONIC_INCR = 0;
const WRITE_ONLY: readonly AttributeName[] = ['timeAccessSet', 'timeModifySet'];
const ONLY_IN_4_2: readonly AttributeName[] = ['changeAttrType', 'cloneBlksize', 'xattrSupport'];

/** The times are missing because they hold the verifier of an exclusive create. */
export const EXCLUSIVE_CREATE: readonly AttributeName[] = ['size', 'mode', 'owner', 'ownerGroup'];
export const SETTABLE: readonly AttributeName[] = [...EXCLUSIVE_CREATE, ...WRITE_ONLY];

function hasXattrs(file: ExportFile): boolean {
  try {
    readXattr(file.descriptor, 'user.probe' as ByteString);
    return true;
  } catch (error) {
    return statusOf(error) !== Status.NOTSUPP;
  }
}

const yes = (): boolean => true;
const no = (): boolean => false;
const GETTERS: { readonly [K in AttributeName]?: (subject: Subject) => Attributes[K] } = {
  supportedAttrs: ({ minorVersion }) => SUPPORTED_MASK[minorVersion],
  type: ({ file }) => file.type,
  fhExpireType: () => 0,
  change: ({ server, file, stats }) => server.changes.of(file, stats),
  size: ({ server, file, stats }) => (server.settings.striping ? server.layouts.shownSize(file) : stats.size),
  linkSupport: yes,
  symlinkSupport: yes,
  namedAttr: no,
  fsid: ({ server, stats }) => ({ major: 1n, minor: server.files.deviceOf(stats) }),
  uniqueHandles: yes,
  leaseTime: ({ server }) => server.settings.leaseSeconds,
  rdattrError: () => Status.OK,
  aclsupport: () => 0,
  cansettime: yes,
  caseInsensitive: no,
  casePreserving: yes,
  chownRestricted: yes,
  filehandle: ({ server, file }) => server.files.handleOf(file.key),
  fileid: ({ stats }) => BigInt.asUintN(64, stats.ino),
  filesAvail: ({ space }) => space().ffree,
  filesFree: ({ space }) => space().ffree,
  filesTotal: ({ space }) => space().files,
  homogeneous: yes,
  maxfilesize: () => LIMITS.fileSize,
  maxlink: () => 65000,
  maxname: () => LIMITS.name,
  maxread: () => BigInt(LIMITS.transfer),
  maxwrite: () => BigInt(LIMITS.transfer),
  mode: ({ stats }) => Number(stats.mode) & 0o7777,
  noTrunc: yes,
  numlinks: ({ stats }) => Number(stats.nlink),
  owner: ({ stats }) => String(stats.uid) as ByteString,
  ownerGroup: ({ stats }) => String(stats.gid) as ByteString,
  rawdev: ({ stats }) => splitDevice(stats.rdev),
  spaceAvail: ({ space }) => space().bavail * space().bsize,
  spaceFree: ({ space }) => space().bfree * space().bsize,
  spaceTotal: ({ space }) => space().blocks * space().bsize,
  spaceUsed: ({ stats }) => stats.blocks * 512n,
  timeAccess: ({ stats }) => stats.atimeNs,
  // It is 0 on a disk that keeps none.
  timeCreate: ({ stats }) => stats.birthtimeNs || undefined,
  timeDelta: () => 1n,
  timeMetadata: ({ stats }) => stats.ctimeNs,
  timeModify: ({ stats }) => stats.mtimeNs,
  mountedOnFileid: ({ stats }) => BigInt.asUintN(64, stats.ino),
  fsLayoutTypes: ({ server }) => (server.settings.striping ? [LayoutType.FILES] : []),
  suppattrExclcreat: () => attributeMask(...EXCLUSIVE_CREATE),
  cloneBlksize: ({ stats }) => Number(stats.blksize),
  changeAttrType: () => CHANGE_TYPE_IS_MONOTONIC_INCR,
  xattrSupport: ({ file }) => hasXattrs(file),
};

const ALL = [...(Object.keys(GETTERS) as AttributeName[]), ...WRITE_ONLY];
export const SUPPORTED: Readonly<Record<MinorVersion, ReadonlySet<string>>> = {
  1: new Set(ALL.filter((name) => !ONLY_IN_4_2.includes(name))),
  2: new Set(ALL),
};
const SUPPORTED_MASK: Readonly<Record<MinorVersion, Bitmap>> = {
  1: attributeMask(...ALL.filter((name) => SUPPORTED[1].has(name))),
  2: attributeMask(...ALL),
};

export function checkReadable(names: readonly AttributeName[]): void {
  if (names.some((name) => WRITE_ONLY.includes(name))) refuse(Status.INVAL);
}

/** Leaves out those that the server does not have, as section 18.7.3 says. */
export function readAttributes(
  { server, minorVersion }: Pick<Subject, 'server' | 'minorVersion'>,
  file: ExportFile,
  names: readonly AttributeName[],
): Attributes {
  let space: BigIntStatsFs | undefined;
  const subject: Subject = {
    server,
    minorVersion,
    file,
    stats: file.stat(),
    space: (): BigIntStatsFs => (space ??= statfsSync(file.path, { bigint: true })),
  };
  const values: Record<string, unknown> = {};
  for (const name of names) if (SUPPORTED[minorVersion].has(name)) values[name] = GETTERS[name]?.(subject);
  return values;
}
