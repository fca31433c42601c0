// File handles, directories and attributes (RFC 8881 section 18).

import { type ByteString, bufferOf, bytesOf } from '../../base/byte-string.ts';
import {
  array,
  bool,
  bytes,
  type Codec,
  list,
  nothing,
  struct,
  u32,
  u64,
  union,
  type ValueOf,
} from '../../xdr/codec.ts';
import { attributes, shownAttributes } from '../attributes.ts';
import { operation } from '../operation.ts';
import {
  bitmap,
  changeInfo,
  component,
  device,
  FileType,
  fileHandle,
  Limit,
  shortOpaque,
  stateid,
  verifier,
} from '../types.ts';

const moves = { setsFileHandle: true };
export const PUTFH = operation(22, 'PUTFH', fileHandle, nothing, moves);
export const PUTPUBFH = operation(23, 'PUTPUBFH', nothing, nothing, moves);
export const PUTROOTFH = operation(24, 'PUTROOTFH', nothing, nothing, moves);
export const GETFH = operation(10, 'GETFH', nothing, fileHandle, { resultBytes: 140 });
export const SAVEFH = operation(32, 'SAVEFH', nothing, nothing);
export const RESTOREFH = operation(31, 'RESTOREFH', nothing, nothing, moves);
export const LOOKUP = operation(15, 'LOOKUP', component, nothing, moves);
export const LOOKUPP = operation(16, 'LOOKUPP', nothing, nothing, moves);

/** The last three are RFC 8276 section 8.5. */
export const Access = {
  READ: 0x1,
  LOOKUP: 0x2,
  MODIFY: 0x4,
  EXTEND: 0x8,
  DELETE: 0x10,
  EXECUTE: 0x20,
  XAREAD: 0x40,
  XAWRITE: 0x80,
  XALIST: 0x100,
} as const;

export const ACCESS = operation(3, 'ACCESS', u32, struct({ supported: u32, access: u32 }));
export const GETATTR = operation(9, 'GETATTR', bitmap, shownAttributes, { resultBytes: 384 });
export const VERIFY = operation(37, 'VERIFY', attributes, nothing);
export const NVERIFY = operation(17, 'NVERIFY', attributes, nothing);

/** Its result lists the attributes that were set, also when it fails (section 18.30.2). */
export const SETATTR = operation(34, 'SETATTR', struct({ stateid, attributes }), bitmap, {
  changes: true,
  failure: () => bitmap,
});

const linkText = bytes(Limit.linkText);
const createType = union({
  regular: [FileType.REG, {}],
  directory: [FileType.DIR, {}],
  block: [FileType.BLK, { device }],
  character: [FileType.CHR, { device }],
  symlink: [FileType.LNK, { target: linkText }],
  socket: [FileType.SOCK, {}],
  fifo: [FileType.FIFO, {}],
  attributeDirectory: [8, {}],
  namedAttribute: [9, {}],
});
export type CreateType = ValueOf<typeof createType>;

export const CREATE = operation(
  6,
  'CREATE',
  struct({ type: createType, name: component, attributes }),
  struct({ changeInfo, attrset: bitmap }),
  { changes: true, setsFileHandle: true },
);
export const LINK = operation(11, 'LINK', component, changeInfo, { changes: true });
export const REMOVE = operation(28, 'REMOVE', component, changeInfo, { changes: true });
export const RENAME = operation(
  29,
  'RENAME',
  struct({ oldName: component, newName: component }),
  struct({ source: changeInfo, target: changeInfo }),
  { changes: true },
);

/** In a reply, the text may be placed directly (RFC 8267 section 6.1). */
const placedLinkText: Codec<ByteString> = {
  write: (writer, text) => writer.payload([bufferOf(text)]),
  read: (reader) => bytesOf(reader.payload(Limit.linkText)),
};
export const READLINK = operation(27, 'READLINK', nothing, placedLinkText);

export const directoryEntry = struct({ cookie: u64, name: component, attributes: shownAttributes });
export type DirectoryEntry = ValueOf<typeof directoryEntry>;

export const READDIR = operation(
  26,
  'READDIR',
  struct({ cookie: u64, cookieVerifier: verifier, dircount: u32, maxcount: u32, attributes: bitmap }),
  struct({ cookieVerifier: verifier, entries: list(directoryEntry, Limit.listEntries), eof: bool }),
  { reads: { bytes: ({ maxcount }) => maxcount, shortened: (args, maxcount) => ({ ...args, maxcount }) } },
);

const RPCSEC_GSS = 6;
const gssInfo = struct({ oid: shortOpaque, qop: u32, service: u32 });
export interface Secinfo {
  flavor: number;
  /** Present when the flavor is RPCSEC_GSS. */
  gss?: ValueOf<typeof gssInfo>;
}

const secinfo: Codec<Secinfo> = {
  write(writer, { flavor, gss }): void {
    writer.u32(flavor);
    if (gss) gssInfo.write(writer, gss);
  },
  read(reader): Secinfo {
    const flavor = reader.u32();
    return flavor === RPCSEC_GSS ? { flavor, gss: gssInfo.read(reader) } : { flavor };
  },
};

// Both use up the current file handle (section 2.6.3.1.1.8).
export const SecinfoStyle = { CURRENT_FH: 0, PARENT: 1 } as const;
export const SECINFO = operation(33, 'SECINFO', component, array(secinfo, 64), moves);
export const SECINFO_NO_NAME = operation(52, 'SECINFO_NO_NAME', u32, array(secinfo, 64), moves);
