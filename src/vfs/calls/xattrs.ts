// Extended attributes: user.* (RFC 8276), and the ACL as system.nfs4_acl. They are never cached.
import type { ByteString } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { ErrnoError, hasErrno } from '../../base/errors.ts';
import { attributeMask } from '../../protocol/attributes.ts';
import type { Request } from '../../protocol/operation.ts';
import { GETATTR, PUTFH } from '../../protocol/operations/names.ts';
import {
  GETXATTR,
  LISTXATTRS,
  REMOVEXATTR,
  SETXATTR,
  SetXattrOption,
} from '../../protocol/operations/xattr.ts';
import { type Ace, acl, Limit } from '../../protocol/types.ts';
import { decode, encode } from '../../xdr/codec.ts';
import { doubtAcl } from '../attributes/acl-cache.ts';
import { applyOwnChange } from '../attributes/attribute-cache.ts';
import type { Caches } from '../attributes/caches.ts';
import { noticingStale, sendAbout } from '../attributes/trust.ts';
import type { Soon } from '../file-system.ts';
import { stamp } from '../inodes/freshness.ts';
import type { Inode } from '../inodes/inode.ts';
import { THEN_ATTRIBUTES } from '../server/common-requests.ts';
import { sendAfterReleases } from '../state/deferred-releases.ts';
import { yieldDelegation } from '../state/delegations.ts';
import { setAttributes } from './set-attributes.ts';

const USER = 'user.';
const ACL_NAME = 'system.nfs4_acl';
const XATTR_CREATE = 1;
const XATTR_REPLACE = 2;
/** Linux's limit on a value, and on a list of names. */
const XATTR_MAX = 65536;
const ROOM = { resultsLimit: XATTR_MAX + 1024 };

/** The name on the wire. Others, like the security.capability that each write asks for, fail without a call. */
function userName(inode: Inode, name: ByteString): ByteString {
  if (!name.startsWith(USER) || !inode.volume.info.xattrs) throw new ErrnoError('ENOTSUP');
  if (name === USER) throw new ErrnoError('EINVAL');
  return name.slice(USER.length) as ByteString;
}

async function ask<R>(caches: Caches, credential: Credential, inode: Inode, request: Request<R>): Promise<R> {
  return (await sendAbout(caches, inode, credential, [request], ROOM))[1];
}

async function change(
  caches: Caches,
  credential: Credential,
  inode: Inode,
  name: ByteString,
  request: Request,
): Promise<void> {
  await yieldDelegation(caches, inode.state, true);
  const sent = stamp(caches.clock);
  const requests = [PUTFH(inode.fileHandle), request, THEN_ATTRIBUTES] as const;
  const witness = caches.inodes.journal?.witness(inode, name);
  const call = sendAfterReleases(inode.server, inode.state, credential, requests, { witness });
  applyOwnChange(caches, inode, (await noticingStale(caches, inode, call))[2], sent);
}

export function getxattr(
  caches: Caches,
  credential: () => Credential,
  inode: Inode,
  name: ByteString,
): Soon<Buffer> {
  if (name !== ACL_NAME) {
    const request = GETXATTR(userName(inode, name));
    return ask(caches, credential(), inode, request);
  }
  return ask(caches, credential(), inode, GETATTR(attributeMask('acl'))).then((attributes) => {
    if (!attributes.acl) throw new ErrnoError('ENOTSUP');
    return encode(acl, attributes.acl);
  });
}

export async function setxattr(
  caches: Caches,
  credential: Credential,
  inode: Inode,
  name: ByteString,
  value: Buffer,
  flags: number,
): Promise<void> {
  if (name === ACL_NAME) return setAcl(caches, credential, inode, parseAcl(value));
  const option =
    flags & XATTR_CREATE
      ? SetXattrOption.CREATE
      : flags & XATTR_REPLACE
        ? SetXattrOption.REPLACE
        : SetXattrOption.EITHER;
  return change(caches, credential, inode, name, SETXATTR({ option, name: userName(inode, name), value }));
}

export async function setAcl(
  caches: Caches,
  credential: Credential,
  inode: Inode,
  aces: readonly Ace[],
): Promise<void> {
  if (!inode.volume.has('acl')) throw new ErrnoError('ENOTSUP');
  try {
    await setAttributes(
      caches,
      credential,
      inode,
      { acl: aces },
      undefined,
      caches.inodes.journal?.witness(inode),
    );
  } finally {
    doubtAcl(inode);
    // That drops the kernel's ACL, and the mode that an ACL changes.
    caches.kernel.dropAttributes(inode);
  }
}

function parseAcl(value: Buffer): readonly Ace[] {
  try {
    return decode(acl, value);
  } catch {
    throw new ErrnoError('EINVAL');
  }
}

export async function removexattr(
  caches: Caches,
  credential: Credential,
  inode: Inode,
  name: ByteString,
): Promise<void> {
  return change(caches, credential, inode, name, REMOVEXATTR(userName(inode, name)));
}

export async function listxattr(caches: Caches, credential: Credential, inode: Inode): Promise<ByteString[]> {
  const names: ByteString[] = [];
  if (!inode.volume.info.xattrs || !(inode.isRegular || inode.isDirectory)) return names;
  const maxcount = Math.min(XATTR_MAX, inode.server.client.limits.readBytes);
  for (let cookie = 0n; names.length <= Limit.listEntries; ) {
    const page = await ask(caches, credential, inode, LISTXATTRS({ cookie, maxcount })).catch(
      (error: unknown) => {
        // On a local file system, listing needs no right and finds nothing where there can be nothing.
        if (!hasErrno(error, 'ENOTSUP') && !hasErrno(error, 'EACCES')) throw error;
      },
    );
    for (const name of page?.names ?? [])
      if (!name.includes('\0')) names.push(`${USER}${name}` as ByteString);
    if (!page || page.eof || page.names.length === 0) return names;
    cookie = page.cookie;
  }
  throw new ErrnoError('E2BIG');
}
