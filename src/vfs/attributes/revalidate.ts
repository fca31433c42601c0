// Asks the server for what the caches lack: attributes, and a user's rights.
import type { Credential } from '../../base/credential.ts';
import { ErrnoError } from '../../base/errors.ts';
import { stamp } from '../inodes/freshness.ts';
import type { Inode } from '../inodes/inode.ts';
import { ASK_ACCESS, ASK_ATTRIBUTES, THEN_ACCESS } from '../server/common-requests.ts';
import { cachedRights, rememberAccess, rightsFrom } from './access.ts';
import { rememberAcl, thenAcl } from './acl-cache.ts';
import { applyAttributes } from './attribute-cache.ts';
import type { Caches } from './caches.ts';
import { freshFor, sendAbout } from './trust.ts';

/** Fetches the attributes, and this user's rights with them. */
export async function revalidate(caches: Caches, inode: Inode, credential: Credential): Promise<void> {
  const sent = stamp(caches.clock);
  const requests = [ASK_ATTRIBUTES, THEN_ACCESS, ...thenAcl(caches, inode)] as const;
  const [, attributes, access, acl] = await sendAbout(caches, inode, credential, requests);
  applyAttributes(caches, inode, attributes, sent);
  rememberAccess(inode, credential, access, sent);
  rememberAcl(caches, inode, acl, sent);
}

/** Fails with EACCES unless the user has all of `rights`. */
export async function requireAccess(
  caches: Caches,
  inode: Inode,
  credential: Credential,
  rights: number,
): Promise<void> {
  if (
    cachedRights(caches, inode, credential) === undefined &&
    freshFor(caches, inode) === 0 &&
    inode.freshness.lifetime > 0
  ) {
    await revalidate(caches, inode, credential);
  }
  const held = cachedRights(caches, inode, credential) ?? (await askRights(caches, inode, credential));
  if ((held & rights) !== rights) throw new ErrnoError('EACCES');
}

async function askRights(caches: Caches, inode: Inode, credential: Credential): Promise<number> {
  const sent = stamp(caches.clock);
  const [, result] = await sendAbout(caches, inode, credential, [ASK_ACCESS]);
  rememberAccess(inode, credential, result, sent);
  return rightsFrom(inode, credential, result);
}
