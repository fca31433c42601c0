// Each user's rights, as the server's ACCESS gave them (RFC 8881 section 18.1).
import type { Credential } from '../../base/credential.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { ResultOf } from '../../protocol/operation.ts';
import { type ACCESS, Access, PUTFH } from '../../protocol/operations/names.ts';
import { type Mount, type Stamp, stamp } from '../calls/mount.ts';
import type { Inode } from '../inodes/inode.ts';
import { ASK_ACCESS } from '../server/common-requests.ts';
import { freshFor, isDelegated, noticingStale, revalidate } from './attribute-cache.ts';

export interface Grant {
  readonly user: Credential;
  readonly rights: number;
  readonly time: number;
}

const USERS_KEPT = 16;
export const WRITE_RIGHTS = Access.MODIFY | Access.EXTEND;

/** Call it after applying the attributes of the same reply, which may empty the cache. */
export function rememberAccess(
  inode: Inode,
  credential: Credential,
  result: ResultOf<typeof ACCESS> | undefined,
  sent: Stamp,
): void {
  // A chmod, ours or another client's, may have overtaken the answer.
  if (!result || sent.order < inode.changedAt || sent.order < inode.rightsChangedAt) return;
  const others = inode.grants?.filter(({ user }) => user.key !== credential.key).slice(1 - USERS_KEPT) ?? [];
  inode.grants = others.concat({ user: credential, rights: result.access, time: sent.time });
}

/** The user's rights, if the cache can vouch for them. */
export function cachedRights(mount: Mount, inode: Inode, credential: Credential): number | undefined {
  const grant = inode.grants?.find(({ user }) => user.key === credential.key);
  if (!grant || freshFor(mount, inode) === 0) return undefined;
  const { acdirmax, acregmax, kerberos } = mount.settings;
  // Rights also change with no change to the file: a ticket ends, or the server's groups change.
  const lasting = isDelegated(mount, inode) && !kerberos;
  return lasting || mount.clock.now() - grant.time < (inode.isDirectory ? acdirmax : acregmax)
    ? grant.rights
    : undefined;
}

export function surelyMay(mount: Mount, inode: Inode, credential: Credential, rights: number): boolean {
  return ((cachedRights(mount, inode, credential) ?? 0) & rights) === rights;
}

/** Fails with EACCES unless the user has all of `rights`. */
export async function requireAccess(
  mount: Mount,
  inode: Inode,
  credential: Credential,
  rights: number,
): Promise<void> {
  if (
    cachedRights(mount, inode, credential) === undefined &&
    freshFor(mount, inode) === 0 &&
    inode.lifetime > 0
  ) {
    await revalidate(mount, inode, credential);
  }
  const held = cachedRights(mount, inode, credential) ?? (await askRights(mount, inode, credential));
  if ((held & rights) !== rights) throw new ErrnoError('EACCES');
}

async function askRights(mount: Mount, inode: Inode, credential: Credential): Promise<number> {
  const sent = stamp(mount);
  const call = mount.client.send(credential, [PUTFH(inode.fileHandle), ASK_ACCESS]);
  const [, result] = await noticingStale(mount, inode, call);
  rememberAccess(inode, credential, result, sent);
  return result.access;
}

/** A mode's three bits, for what ACCESS granted. */
export function bitsOfRights(rights: number, isDirectory: boolean): number {
  const search = isDirectory ? Access.LOOKUP : Access.EXECUTE;
  return (rights & Access.READ ? 4 : 0) | (rights & WRITE_RIGHTS ? 2 : 0) | (rights & search ? 1 : 0);
}

/** The rights that access(2)'s R_OK, W_OK and X_OK stand for. */
export function rightsOfMask(inode: Inode, mask: number): number {
  const search = inode.isDirectory ? Access.LOOKUP : Access.EXECUTE;
  return (mask & 4 ? Access.READ : 0) | (mask & 2 ? WRITE_RIGHTS : 0) | (mask & 1 ? search : 0);
}
