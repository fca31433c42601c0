// What one of the server's file systems says about itself (RFC 8881 sections 5.4 and 5.8).
import type { Credential } from '../../base/credential.ts';
import { lesser } from '../../cache/range-map.ts';
import type { CompoundSender } from '../../client/compound-sender.ts';
import { type Attributes, attributeMask, attributeNames, hasAttribute } from '../../protocol/attributes.ts';
import { LayoutType } from '../../protocol/operations/layouts.ts';
import { GETATTR, PUTFH } from '../../protocol/operations/names.ts';
import { type Bitmap, type FileHandle, intersection } from '../../protocol/types.ts';
import type { FileSystemSettings } from '../settings.ts';
import { INODE_ATTRIBUTE_NAMES } from './common-requests.ts';

export const LARGEST_OFFSET = 0x7fff_ffff_ffff_ffffn;
/** Programs size their buffers by Linux's limit, whatever the server allows. */
const NAME_MAX = 255;
const FH4_VOLATILE_ANY = 2;
/** The values of change_attr_type below it all grow (RFC 7862 section 12.2.3). */
const CHANGE_TYPE_IS_UNDEFINED = 4;

export interface VolumeInfo {
  readonly fsid: Attributes['fsid'];
  readonly supported: Bitmap;
  /** What an exclusive create may set. */
  readonly exclusiveCreate: Bitmap;
  readonly mayHaveAcls: boolean;
  readonly rsize: number;
  readonly wsize: number;
  readonly nameMax: number;
  readonly maxFileSize: bigint;
  readonly caseInsensitive: boolean;
  readonly links: boolean;
  readonly symlinks: boolean;
  readonly xattrs: boolean;
  /** Whether a handle may expire at any time. Any file system's may after a rename or a migration. */
  readonly volatileHandles: boolean;
  readonly uniqueHandles: boolean;
  /** Whether the later of two change attributes is the larger. Otherwise they can only be equal or not. */
  readonly changeGrows: boolean;
  /** Whether it has the files layout of pNFS. */
  readonly striped: boolean;
}

/** All are REQUIRED, so they can be asked of a file system that is not known yet. */
export const ASK_SUPPORTED = GETATTR(attributeMask('supportedAttrs', 'type', 'fsid'));

const DESCRIPTION = attributeMask(
  ...INODE_ATTRIBUTE_NAMES,
  'fhExpireType',
  'linkSupport',
  'symlinkSupport',
  'uniqueHandles',
  'caseInsensitive',
  'homogeneous',
  'maxfilesize',
  'maxname',
  'maxread',
  'maxwrite',
  'fsLayoutTypes',
  'suppattrExclcreat',
  'changeAttrType',
  'xattrSupport',
);
/** Some servers leave them out of supported_attrs. A referral has fs_locations, whatever its parent has. */
const ALWAYS = ['supportedAttrs', 'type', 'change', 'size', 'fsid', 'fsLocations'] as const;
const ONLY_IN_4_2: readonly string[] = ['cloneBlksize', 'changeAttrType', 'xattrSupport'];

export interface Description {
  readonly info: VolumeInfo;
  /** Of the object that was asked about. */
  readonly attributes: Attributes;
}

/** `listed` is the answer to ASK_SUPPORTED for the same handle. */
export async function describeVolume(
  client: CompoundSender,
  credential: Credential,
  settings: Pick<FileSystemSettings, 'rsize' | 'wsize'>,
  fileHandle: FileHandle,
  listed: Attributes,
): Promise<Description> {
  const names = attributeNames(listed.supportedAttrs ?? DESCRIPTION);
  const usable = names.filter((name) => client.minorVersion >= 2 || !ONLY_IN_4_2.includes(name));
  const supported = attributeMask(...ALWAYS, ...usable);
  const requests = [PUTFH(fileHandle), GETATTR(intersection(DESCRIPTION, supported))] as const;
  const [, attributes] = await client.send(credential, requests);
  // Where limits differ from one directory to the next, the server is left to enforce them.
  const limits: Attributes = attributes.homogeneous === false ? {} : attributes;
  const info: VolumeInfo = {
    fsid: attributes.fsid,
    supported,
    exclusiveCreate: intersection(attributes.suppattrExclcreat ?? [], supported),
    mayHaveAcls: hasAttribute(supported, 'acl'),
    rsize: Math.min(settings.rsize, Number(attributes.maxread) || Infinity),
    wsize: Math.min(settings.wsize, Number(attributes.maxwrite) || Infinity),
    nameMax: Math.min(limits.maxname || NAME_MAX, NAME_MAX),
    maxFileSize: lesser(limits.maxfilesize || LARGEST_OFFSET, LARGEST_OFFSET),
    caseInsensitive: attributes.caseInsensitive ?? false,
    links: attributes.linkSupport ?? true,
    symlinks: attributes.symlinkSupport ?? true,
    xattrs: attributes.xattrSupport ?? false,
    volatileHandles: ((attributes.fhExpireType ?? 0) & FH4_VOLATILE_ANY) !== 0,
    uniqueHandles: attributes.uniqueHandles ?? false,
    changeGrows: (attributes.changeAttrType ?? CHANGE_TYPE_IS_UNDEFINED) < CHANGE_TYPE_IS_UNDEFINED,
    striped: attributes.fsLayoutTypes?.includes(LayoutType.FILES) ?? false,
  };
  return { info, attributes };
}

export function fsidText(fsid: Attributes['fsid']): string {
  return fsid ? `${fsid.major.toString(16)}:${fsid.minor.toString(16)}` : 'none';
}
