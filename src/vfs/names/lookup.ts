// From a name to an inode.
import { constants } from 'node:fs';
import type { ByteString } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import type { ResultOf } from '../../protocol/operation.ts';
import { type ACCESS, Access, GETFH, LOOKUP, PUTFH } from '../../protocol/operations/names.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import type { FileHandle } from '../../protocol/types.ts';
import { rememberAccess, surelyMay } from '../attributes/access.ts';
import { rememberAcl, thenAcl } from '../attributes/acl-cache.ts';
import {
  applyAttributes,
  everyoneMaySearch,
  freshFor,
  isDelegated,
  noticingStale,
  statOf,
} from '../attributes/attribute-cache.ts';
import { type Mount, type Stamp, stamp } from '../calls/mount.ts';
import type { Entry, Soon } from '../file-system.ts';
import type { Inode } from '../inodes/inode.ts';
import { ABSENT } from '../inodes/name-cache.ts';
import { ASK_ACCESS, ASK_ATTRIBUTES, THEN_ACCESS } from '../server/common-requests.ts';

/**
 * A LOOKUP does not say whether mkdir or O_EXCL is behind it, for which the kernel itself answers
 * EEXIST. So the daemon says that a name exists only this long after it saw the directory unchanged.
 */
const EXISTS_FOR = 1000;
/** Missing names are not tracked for invalidation, so the kernel asks the daemon again after this long. */
const KERNEL_ABSENT_FOR = 1000;

export function checkName(mount: Mount, name: ByteString): void {
  if (name.length > mount.export.nameMax) throw new ErrnoError('ENAMETOOLONG');
}

/**
 * The kernel walks a cached name without asking. So among several users it may keep names only if it checks
 * them itself, and none in a private directory, where its check would pass a root whom the server squashes.
 */
export function kernelMayKeep(mount: Mount, directory: Inode): number {
  const { shared, kerberos, lookupCache } = mount.settings;
  if (mount.kernel.keepsNoNames || lookupCache === 'none') return 0;
  const guarded = mount.permissions.checker === 'kernel' && !kerberos && everyoneMaySearch(directory);
  return shared && !guarded ? 0 : freshFor(mount, directory);
}

/**
 * Ganesha reaches a device or socket through the name that it last saw. Once that link is removed, a call by
 * handle breaks the file for every client, and a LOOKUP repairs it. So each path to one is looked up again.
 */
function isReachedByName({ format }: Inode): boolean {
  return format === constants.S_IFCHR || format === constants.S_IFBLK || format === constants.S_IFSOCK;
}

/** Hands an inode to the kernel, which holds a reference from now on. */
export function entryOf(mount: Mount, directory: Inode, name: ByteString, inode: Inode): Entry {
  const validFor = isReachedByName(inode) ? 0 : kernelMayKeep(mount, directory);
  if (validFor > 0) mount.names.keep(directory, name, inode.isDirectory);
  inode.nameKeptUntil = mount.clock.now() + validFor;
  setName(mount, inode, directory, name);
  mount.inodes.hold(inode);
  return { node: inode.node, stat: statOf(mount, inode), validFor };
}

export function setName(mount: Mount, inode: Inode, directory: Inode, name: ByteString): void {
  if (inode === mount.inodes.root) return;
  // An open checks this one name, so the kernel must look any other up again.
  const renamed = inode.parent !== directory || inode.name !== name;
  if (renamed && inode.isRegular && inode.lookups > 0 && inode.parent && inode.name !== undefined) {
    void mount.kernel.invalidateName(inode.parent.node, inode.name);
  }
  inode.parent = directory;
  inode.name = name;
}

/** Takes in an object that the server showed under a name. */
export function admit(
  mount: Mount,
  directory: Inode,
  name: ByteString,
  fileHandle: FileHandle,
  attributes: Attributes,
  sent: Stamp,
  cacheName: boolean,
): Inode {
  const inode = mount.inodes.obtain(fileHandle, attributes);
  applyAttributes(mount, inode, attributes, sent);
  if (!cacheName) return inode;
  mount.names.set(directory, name, inode.node);
  setName(mount, inode, directory, name);
  inode.nameInDoubt = false;
  return inode;
}

/** The inode that the cache has under a name, however old that knowledge is. */
export function knownChild(mount: Mount, directory: Inode, name: ByteString): Inode | undefined {
  return mount.inodes.find(mount.names.peek(directory)?.nodes.get(name) ?? ABSENT);
}

export function lookup(
  mount: Mount,
  credential: Credential,
  directory: Inode,
  name: ByteString,
): Soon<Entry | number> {
  checkName(mount, name);
  const answer = (inode: Inode | undefined): Entry | number => {
    if (inode) return entryOf(mount, directory, name, inode);
    return mount.settings.lookupCache === 'all'
      ? Math.min(kernelMayKeep(mount, directory), KERNEL_ABSENT_FOR)
      : 0;
  };
  const doubtedAt = mount.names.peek(directory)?.doubtedAt ?? Infinity;
  if (mount.clock.now() - doubtedAt >= mount.settings.acdirmin) mount.names.clear(directory);
  if (mount.settings.lookupCache !== 'none' && surelyMay(mount, directory, credential, Access.LOOKUP)) {
    if (surelyAbsent(mount, directory, name)) return answer(undefined);
    const known = knownChild(mount, directory, name);
    // An inode that was seen under another name since may have moved there.
    if (known?.parent === directory && known.name === name && surelyThere(mount, directory, known))
      return answer(known);
  }
  return lookupOnServer(mount, credential, directory, name).then(answer);
}

function surelyAbsent(mount: Mount, directory: Inode, name: ByteString): boolean {
  const names = mount.names.peek(directory);
  if (!names || mount.settings.lookupCache !== 'all' || mount.export.caseInsensitive) return false;
  const node = names.nodes.get(name);
  return node === undefined ? names.complete : node === ABSENT;
}

function surelyThere(mount: Mount, directory: Inode, inode: Inode): boolean {
  if (freshFor(mount, inode) === 0) return false;
  if (isDelegated(mount, inode) && !inode.nameInDoubt) return true;
  const now = mount.clock.now();
  // A kernel that asks for a name which it may still keep wants the truth.
  return now >= inode.nameKeptUntil && now - directory.checkedAt < EXISTS_FOR;
}

/** The directory's attributes come first, so that the answer is no older than the change attribute that vouches for it. */
export async function lookupOnServer(
  mount: Mount,
  credential: Credential,
  directory: Inode,
  name: ByteString,
): Promise<Inode | undefined> {
  const sent = stamp(mount);
  const unedited = mount.names.watch(directory);
  const learnDirectory = (results: readonly unknown[]): void => {
    if (results[1]) applyAttributes(mount, directory, results[1] as Attributes, sent);
    rememberAccess(directory, credential, results[2] as ResultOf<typeof ACCESS> | undefined, sent);
  };
  const mayCache = (results: readonly unknown[]): boolean =>
    unedited() && (results[1] as Attributes | undefined)?.change === directory.change;
  let reached: readonly unknown[] = [];
  try {
    const call = mount.client.send(
      credential,
      [
        PUTFH(directory.fileHandle),
        ASK_ATTRIBUTES,
        ASK_ACCESS,
        LOOKUP(name),
        GETFH(),
        ASK_ATTRIBUTES,
        THEN_ACCESS,
        ...thenAcl(mount, directory),
      ],
      {
        partial: (results: readonly unknown[]): void => {
          reached = results;
        },
      },
    );
    const results = await noticingStale(mount, directory, call);
    learnDirectory(results);
    const inode = admit(mount, directory, name, results[4], results[5], sent, mayCache(results));
    rememberAccess(inode, credential, results[6], sent);
    rememberAcl(mount, inode, results[7], sent);
    return inode;
  } catch (error) {
    if (!hasStatus(error, Status.NOENT)) throw error;
    learnDirectory(reached);
    if (mayCache(reached)) mount.names.set(directory, name, ABSENT);
    return undefined;
  }
}

/** The inode under a name that is about to go. */
export async function childOf(
  mount: Mount,
  credential: Credential,
  directory: Inode,
  name: ByteString,
): Promise<Inode | undefined> {
  const known = knownChild(mount, directory, name);
  if (known || (freshFor(mount, directory) > 0 && surelyAbsent(mount, directory, name))) return known;
  return lookupOnServer(mount, credential, directory, name);
}
