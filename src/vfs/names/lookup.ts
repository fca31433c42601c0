// From a name to an inode.

import { constants } from 'node:fs';
import { type ByteString, printable } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import { Access, GETFH, LOOKUP, PUTFH } from '../../protocol/operations/names.ts';
import { hasStatus, isMovedAt, Status } from '../../protocol/status.ts';
import type { FileHandle } from '../../protocol/types.ts';
import { rememberAccess, surelyMay } from '../attributes/access.ts';
import { rememberAcl, thenAcl } from '../attributes/acl-cache.ts';
import { applyAttributes, everyoneMaySearch } from '../attributes/attribute-cache.ts';
import type { Caches } from '../attributes/caches.ts';
import { statOf } from '../attributes/stat.ts';
import { freshFor, isDelegated, noticingStale } from '../attributes/trust.ts';
import type { Entry, Soon } from '../file-system.ts';
import { type Stamp, stamp } from '../inodes/freshness.ts';
import type { Inode } from '../inodes/inode.ts';
import { ABSENT } from '../inodes/name-cache.ts';
import { ASK_ACCESS, ASK_ATTRIBUTES, THEN_ACCESS } from '../server/common-requests.ts';
import { cross, crosses } from './crossing.ts';
import { junctionIn } from './junctions.ts';
import { sendLookup } from './lookup-call.ts';
import { confirmTwin, possibleTwin } from './twins.ts';

/**
 * A LOOKUP does not say whether mkdir or O_EXCL is behind it, for which the kernel itself answers
 * EEXIST. So the daemon says that a name exists only this long after it saw the directory unchanged.
 */
const EXISTS_FOR = 1000;
/** Missing names are not tracked for invalidation, so the kernel asks the daemon again after this long. */
const KERNEL_ABSENT_FOR = 1000;

/**
 * The kernel walks a cached name without asking. So among several users it may keep names only if it checks
 * them itself, and none in a private directory, where its check would pass a root whom the server squashes.
 */
export function kernelMayKeep(caches: Caches, directory: Inode): number {
  const { shared, kerberos, lookupCache } = caches.settings;
  // The kernel would not know that making or removing a name concerns its other spellings.
  if (caches.kernel.traits.keepsNoNames || lookupCache === 'none' || directory.volume.info.caseInsensitive)
    return 0;
  const guarded = caches.permissions.checker === 'kernel' && !kerberos && everyoneMaySearch(directory);
  return shared && !guarded ? 0 : freshFor(caches, directory);
}

/**
 * Ganesha reaches a device or socket through the name that it last saw. Once that link is removed, a call by
 * handle breaks the file for every client, and a LOOKUP repairs it. So each path to one is looked up again.
 */
function isReachedByName({ format }: Inode): boolean {
  return format === constants.S_IFCHR || format === constants.S_IFBLK || format === constants.S_IFSOCK;
}

/** Hands an inode to the kernel, which holds a reference from now on. */
export function entryOf(caches: Caches, directory: Inode, name: ByteString, inode: Inode): Entry {
  const validFor = isReachedByName(inode) ? 0 : kernelMayKeep(caches, directory);
  if (validFor > 0) caches.kernel.names.keep(directory, name, inode.isDirectory);
  inode.nameKeptUntil = caches.clock.now() + validFor;
  setName(caches, inode, directory, name);
  caches.inodes.hold(inode);
  return { node: inode.node, stat: statOf(caches, inode), validFor };
}

export function setName(caches: Caches, inode: Inode, directory: Inode, name: ByteString): void {
  if (inode === caches.inodes.root) return;
  // An open checks this one name, so the kernel must look any other up again.
  const renamed = inode.parent !== directory || inode.name !== name;
  if (renamed && inode.isRegular && inode.lookups > 0 && inode.parent && inode.name !== undefined) {
    caches.kernel.names.drop(inode.parent, inode.name);
  }
  const moved = renamed && inode.parent !== undefined;
  inode.parent = directory;
  inode.name = name;
  if (renamed && inode.lookups > 0) caches.inodes.journal?.inode(inode);
  if (inode.volume.info.volatileHandles) caches.inodes.renewed.named(inode, directory, name);
  if (moved) caches.advice.moved(inode);
}

/** Takes in an object that the server showed under a name. */
export function admit(
  caches: Caches,
  directory: Inode,
  name: ByteString,
  fileHandle: FileHandle,
  attributes: Attributes,
  sent: Stamp,
  cacheName: boolean,
  volume: Inode['volume'] = directory.volume,
): Inode {
  const isNewVolume = volume.inodeCount === 0;
  const inode = caches.inodes.obtain(fileHandle, attributes, volume);
  if (isNewVolume) volume.path = [...(directory.parent ? [directory.path] : []), printable(name)].join('/');
  applyAttributes(caches, inode, attributes, sent);
  if (!cacheName) return inode;
  caches.names.set(directory, name, inode.node);
  setName(caches, inode, directory, name);
  // A later reply may have overtaken this one, and shown a change that took the name away.
  if (inode.change === (attributes.change ?? 0n)) inode.freshness.nameConfirmed();
  return inode;
}

/** Where handles are volatile, a new one under a known name may still be of the same file. */
export function inodeWithOlderHandle(
  { inodes }: Caches,
  directory: Inode,
  name: ByteString,
  fileHandle: FileHandle,
): Inode | undefined {
  const inode = inodes.renewed.at(directory, name);
  return inode && !inodes.withHandle(fileHandle, inode.server.key) ? inode : undefined;
}

/** The inode that the cache has under a name, however old that knowledge is. */
export function knownChild(caches: Caches, directory: Inode, name: ByteString): Inode | undefined {
  return caches.inodes.find(caches.names.peek(directory)?.nodes.get(name) ?? ABSENT);
}

export function lookup(
  caches: Caches,
  credential: Credential,
  directory: Inode,
  name: ByteString,
): Soon<Entry | number> {
  directory.volume.checkName(name);
  const answer = (inode: Inode | undefined): Entry | number => {
    if (inode) return entryOf(caches, directory, name, inode);
    return caches.settings.lookupCache === 'all'
      ? Math.min(kernelMayKeep(caches, directory), KERNEL_ABSENT_FOR)
      : 0;
  };
  const doubtedAt = caches.names.peek(directory)?.doubtedAt ?? Infinity;
  if (caches.clock.now() - doubtedAt >= caches.settings.acdirmin) caches.names.clear(directory);
  if (caches.settings.lookupCache !== 'none' && surelyMay(caches, directory, credential, Access.LOOKUP)) {
    if (surelyAbsent(caches, directory, name)) return answer(undefined);
    const known = knownChild(caches, directory, name);
    // An inode that was seen under another name since may have moved there.
    if (known?.parent === directory && known.name === name && surelyThere(caches, directory, known))
      return answer(known);
  }
  return lookupOnServer(caches, credential, directory, name).then(answer);
}

function surelyAbsent(caches: Caches, directory: Inode, name: ByteString): boolean {
  const names = caches.names.peek(directory);
  if (!names || caches.settings.lookupCache !== 'all' || directory.volume.info.caseInsensitive) return false;
  const node = names.nodes.get(name);
  return node === undefined ? names.complete : node === ABSENT;
}

function surelyThere(caches: Caches, directory: Inode, inode: Inode): boolean {
  if (freshFor(caches, inode) === 0) return false;
  if (isDelegated(inode) && !inode.freshness.nameInDoubt) return true;
  const now = caches.clock.now();
  // A kernel that asks for a name which it may still keep wants the truth.
  return (
    now >= inode.nameKeptUntil &&
    now - directory.freshness.checkedAt < (caches.settings.existsFor ?? EXISTS_FOR)
  );
}

/** The directory's attributes come first, so that the answer is no older than their change attribute. */
export async function lookupOnServer(
  caches: Caches,
  credential: Credential,
  directory: Inode,
  name: ByteString,
): Promise<Inode | undefined> {
  const sent = stamp(caches.clock);
  const unedited = caches.names.watch(directory);
  const outcome = await sendLookup(directory.server.client, credential, [
    PUTFH(directory.fileHandle),
    ASK_ATTRIBUTES,
    ASK_ACCESS,
    LOOKUP(name),
    GETFH(),
    ASK_ATTRIBUTES,
    THEN_ACCESS,
    ...thenAcl(caches, directory),
  ]);
  const isReferral = !outcome.ok && isMovedAt(outcome.error, 'GETFH');
  if (!outcome.ok && !isReferral && !hasStatus(outcome.error, Status.NOENT))
    return noticingStale(caches, directory, Promise.reject(outcome.error));
  const [, directoryAttributes, directoryAccess] = outcome.results;
  if (directoryAttributes) applyAttributes(caches, directory, directoryAttributes, sent);
  rememberAccess(directory, credential, directoryAccess, sent);
  const mayCache = (): boolean => unedited() && directoryAttributes?.change === directory.change;
  if (isReferral) {
    const junction = junctionIn(caches, directory, name);
    if (mayCache()) caches.names.set(directory, name, junction.node);
    setName(caches, junction, directory, name);
    return junction;
  }
  if (!outcome.ok) {
    if (mayCache()) caches.names.set(directory, name, ABSENT);
    return undefined;
  }
  const [, from, , , fileHandle, seen, access, acl] = outcome.results;
  const earlier = inodeWithOlderHandle(caches, directory, name, fileHandle);
  // If its handle has expired, this gives it the new one, so that the file stays one inode.
  if (earlier) await earlier.server.client.trySend(credential, [PUTFH(earlier.fileHandle), ASK_ACCESS]);
  const [attributes, volume] = crosses(from, seen)
    ? await cross(caches, credential, directory, fileHandle, seen)
    : [seen, directory.volume];
  const twin = possibleTwin(caches, volume, fileHandle, attributes);
  if (twin) await confirmTwin(caches, credential, twin, fileHandle, attributes);
  const inode = admit(caches, directory, name, fileHandle, attributes, sent, mayCache(), volume);
  rememberAccess(inode, credential, access, sent);
  rememberAcl(caches, inode, acl, sent);
  return inode;
}

/** The inode under a name that is about to go. */
export async function childOf(
  caches: Caches,
  credential: Credential,
  directory: Inode,
  name: ByteString,
): Promise<Inode | undefined> {
  const known = knownChild(caches, directory, name);
  if (known || (freshFor(caches, directory) > 0 && surelyAbsent(caches, directory, name))) return known;
  return lookupOnServer(caches, credential, directory, name);
}
