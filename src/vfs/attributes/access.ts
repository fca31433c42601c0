// Each user's rights, as the server's ACCESS gave them (RFC 8881 section 18.1).
import type { Credential } from '../../base/credential.ts';
import type { ResultOf } from '../../protocol/operation.ts';
import { type ACCESS, Access } from '../../protocol/operations/names.ts';
import type { Stamp } from '../inodes/freshness.ts';
import type { Inode } from '../inodes/inode.ts';
import type { Caches } from './caches.ts';
import { freshFor, isDelegated } from './trust.ts';

const USERS_KEPT = 16;
/** A delegation may be kept for ever. This is how long knfsd itself keeps a user's groups. */
const DELEGATED_RIGHTS_FOR = 30 * 60_000;
export const WRITE_RIGHTS = Access.MODIFY | Access.EXTEND;

/** Call it after applying the attributes of the same reply, which may empty the cache. */
export function rememberAccess(
  inode: Inode,
  credential: Credential,
  result: ResultOf<typeof ACCESS> | undefined,
  sent: Stamp,
): void {
  // A chmod, ours or another client's, may have overtaken the answer.
  if (!result || inode.freshness.overtook(sent) || inode.freshness.rightsOvertook(sent)) return;
  const others = inode.grants?.filter(({ user }) => user.key !== credential.key).slice(1 - USERS_KEPT);
  const rights = rightsFrom(inode, credential, result);
  const grant = { user: credential, rights, guessed: rights & ~result.access, time: sent.time };
  inode.grants = others?.length ? others.concat(grant) : [grant];
}

/** The mode stands in for a right that the server cannot judge. The server still judges the operation itself. */
export function rightsFrom(inode: Inode, credential: Credential, result: ResultOf<typeof ACCESS>): number {
  const { access, supported } = result;
  let rights = access;
  for (let mask = 1; mask <= 4; mask <<= 1) {
    const asked = rightsOfMask(inode, mask);
    // MODIFY and EXTEND are one right to POSIX, so either answers for both.
    if (supported & asked ? access & asked : modeAllows(inode, credential, mask))
      rights |= asked & ~supported;
  }
  return rights;
}

export function inGroup({ gid, groups }: Credential, group: number): boolean {
  return gid === group || groups.includes(group);
}

/** `mask` is of R_OK, W_OK and X_OK. For where no server can say. */
export function modeAllows(inode: Inode, credential: Credential, mask: number): boolean {
  if (credential.uid === 0) return inode.isDirectory || !(mask & 1) || (inode.permissions & 0o111) !== 0;
  const shift = credential.uid === inode.uid ? 6 : inGroup(credential, inode.gid) ? 3 : 0;
  return ((inode.permissions >> shift) & mask) === mask;
}

/** The user's rights, if the cache can vouch for them. */
export function cachedRights(caches: Caches, inode: Inode, credential: Credential): number | undefined {
  const grant = inode.grants?.find(({ user }) => user.key === credential.key);
  if (!grant || freshFor(caches, inode) === 0) return undefined;
  const { acdirmax, acregmax, kerberos } = caches.settings;
  // Rights also change with no change to the file: a ticket ends, or the server's groups change.
  const age = caches.clock.now() - grant.time;
  const lasting = isDelegated(inode) && !kerberos && age < DELEGATED_RIGHTS_FOR;
  return lasting || age < (inode.isDirectory ? acdirmax : acregmax) ? grant.rights : undefined;
}

/** Only the server's own word opens a cache that another user may have filled. */
export function surelyMay(caches: Caches, inode: Inode, credential: Credential, rights: number): boolean {
  const held = (cachedRights(caches, inode, credential) ?? 0) & rights;
  return held === rights && !isGuessed(inode, credential, rights);
}

export function isGuessed(inode: Inode, { key }: Credential, rights: number): boolean {
  return inode.grants?.some(({ user, guessed }) => guessed & rights && user.key === key) ?? false;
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
