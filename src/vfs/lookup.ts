// From a name to an inode.
import { constants } from 'node:fs';
import type { ByteString } from '../base/byte-string.ts';
import type { Credential } from '../base/credential.ts';
import { ErrnoError } from '../base/errors.ts';
import type { Attributes } from '../protocol/attributes.ts';
import type { ResultOf } from '../protocol/operation.ts';
import { type ACCESS, Access, GETFH, LOOKUP, PUTFH } from '../protocol/operations/names.ts';
import { hasStatus, Status } from '../protocol/status.ts';
import type { FileHandle } from '../protocol/types.ts';
import { rememberAccess, surelyMay } from './access.ts';
import {
  applyAttributes,
  everyoneMaySearch,
  freshFor,
  isDelegated,
  noticingStale,
  statOf,
} from './attribute-cache.ts';
import { type Mount, type Stamp, stamp } from './context.ts';
import type { Entry, Soon } from './file-system.ts';
import type { Inode } from './inode.ts';
import { ABSENT } from './name-cache.ts';
import { ASK_ACCESS, ASK_ATTRIBUTES, THEN_ACCESS } from './questions.ts';
import { rememberAcl, thenAcl } from './rights/acl-cache.ts';

/**
 * A LOOKUP does not say whether mkdir or O_EXCL is behind it, for which the kernel itself answers
 * EEXIST. So the daemon says that a name exists only this long after it saw the folder unchanged.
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
export function kernelMayKeep(mount: Mount, folder: Inode): number {
  const { shared, kerberos, lookupCache } = mount.settings;
  if (mount.kernel.keepsNoNames || lookupCache === 'none') return 0;
  const guarded = mount.permissions.checker === 'kernel' && !kerberos && everyoneMaySearch(folder);
  return shared && !guarded ? 0 : freshFor(mount, folder);
}

/**
 * Ganesha reaches a device or socket through the name that it last saw. Once that link is removed, a call by
 * handle breaks the file for every client, and a LOOKUP repairs it. So each path to one is looked up again.
 */
function isReachedByName({ format }: Inode): boolean {
  return format === constants.S_IFCHR || format === constants.S_IFBLK || format === constants.S_IFSOCK;
}

/** Hands an inode to the kernel, which holds a reference from now on. */
export function entryOf(mount: Mount, folder: Inode, name: ByteString, inode: Inode): Entry {
  const validFor = isReachedByName(inode) ? 0 : kernelMayKeep(mount, folder);
  if (validFor > 0) mount.names.keep(folder, name, inode.isDirectory);
  inode.nameKeptUntil = mount.clock.now() + validFor;
  setName(mount, inode, folder, name);
  mount.inodes.hold(inode);
  return { node: inode.node, stat: statOf(mount, inode), validFor };
}

export function setName(mount: Mount, inode: Inode, folder: Inode, name: ByteString): void {
  if (inode === mount.inodes.root) return;
  // An open checks this one name, so the kernel must look any other up again.
  const renamed = inode.parent !== folder || inode.name !== name;
  if (renamed && inode.isRegular && inode.lookups > 0 && inode.parent && inode.name !== undefined) {
    void mount.kernel.invalidateName(inode.parent.node, inode.name);
  }
  inode.parent = folder;
  inode.name = name;
}

/** Takes in an object that the server showed under a name. */
export function admit(
  mount: Mount,
  folder: Inode,
  name: ByteString,
  fileHandle: FileHandle,
  attributes: Attributes,
  sent: Stamp,
  cacheName: boolean,
): Inode {
  const inode = mount.inodes.obtain(fileHandle, attributes);
  applyAttributes(mount, inode, attributes, sent);
  if (!cacheName) return inode;
  mount.names.set(folder, name, inode.node);
  setName(mount, inode, folder, name);
  inode.nameInDoubt = false;
  return inode;
}

/** The inode that the cache has under a name, however old that knowledge is. */
export function knownChild(mount: Mount, folder: Inode, name: ByteString): Inode | undefined {
  return mount.inodes.find(mount.names.peek(folder)?.nodes.get(name) ?? ABSENT);
}

export function lookup(
  mount: Mount,
  credential: Credential,
  folder: Inode,
  name: ByteString,
): Soon<Entry | number> {
  checkName(mount, name);
  const answer = (inode: Inode | undefined): Entry | number => {
    if (inode) return entryOf(mount, folder, name, inode);
    return mount.settings.lookupCache === 'all'
      ? Math.min(kernelMayKeep(mount, folder), KERNEL_ABSENT_FOR)
      : 0;
  };
  const doubtedAt = mount.names.peek(folder)?.doubtedAt ?? Infinity;
  if (mount.clock.now() - doubtedAt >= mount.settings.acdirmin) mount.names.clear(folder);
  if (mount.settings.lookupCache !== 'none' && surelyMay(mount, folder, credential, Access.LOOKUP)) {
    if (surelyAbsent(mount, folder, name)) return answer(undefined);
    const known = knownChild(mount, folder, name);
    // An inode that was seen under another name since may have moved there.
    if (known?.parent === folder && known.name === name && surelyThere(mount, folder, known))
      return answer(known);
  }
  return lookupOnServer(mount, credential, folder, name).then(answer);
}

function surelyAbsent(mount: Mount, folder: Inode, name: ByteString): boolean {
  const names = mount.names.peek(folder);
  if (!names || mount.settings.lookupCache !== 'all' || mount.export.caseInsensitive) return false;
  const node = names.nodes.get(name);
  return node === undefined ? names.complete : node === ABSENT;
}

function surelyThere(mount: Mount, folder: Inode, inode: Inode): boolean {
  if (freshFor(mount, inode) === 0) return false;
  if (isDelegated(mount, inode) && !inode.nameInDoubt) return true;
  const now = mount.clock.now();
  // A kernel that asks for a name which it may still keep wants the truth.
  return now >= inode.nameKeptUntil && now - folder.checkedAt < EXISTS_FOR;
}

/** The folder's attributes come first, so that the answer is no older than the change attribute that vouches for it. */
export async function lookupOnServer(
  mount: Mount,
  credential: Credential,
  folder: Inode,
  name: ByteString,
): Promise<Inode | undefined> {
  const sent = stamp(mount);
  const unedited = mount.names.watch(folder);
  const learnFolder = (results: readonly unknown[]): void => {
    if (results[1]) applyAttributes(mount, folder, results[1] as Attributes, sent);
    rememberAccess(folder, credential, results[2] as ResultOf<typeof ACCESS> | undefined, sent);
  };
  const mayCache = (results: readonly unknown[]): boolean =>
    unedited() && (results[1] as Attributes | undefined)?.change === folder.change;
  let reached: readonly unknown[] = [];
  try {
    const call = mount.client.send(
      credential,
      [
        PUTFH(folder.fileHandle),
        ASK_ATTRIBUTES,
        ASK_ACCESS,
        LOOKUP(name),
        GETFH(),
        ASK_ATTRIBUTES,
        THEN_ACCESS,
        ...thenAcl(mount, folder),
      ],
      {
        partial: (results: readonly unknown[]): void => {
          reached = results;
        },
      },
    );
    const results = await noticingStale(mount, folder, call);
    learnFolder(results);
    const inode = admit(mount, folder, name, results[4], results[5], sent, mayCache(results));
    rememberAccess(inode, credential, results[6], sent);
    rememberAcl(mount, inode, results[7], sent);
    return inode;
  } catch (error) {
    if (!hasStatus(error, Status.NOENT)) throw error;
    learnFolder(reached);
    if (mayCache(reached)) mount.names.set(folder, name, ABSENT);
    return undefined;
  }
}

/** The inode under a name that is about to go. */
export async function childOf(
  mount: Mount,
  credential: Credential,
  folder: Inode,
  name: ByteString,
): Promise<Inode | undefined> {
  const known = knownChild(mount, folder, name);
  if (known || (freshFor(mount, folder) > 0 && surelyAbsent(mount, folder, name))) return known;
  return lookupOnServer(mount, credential, folder, name);
}
