// Making names: what every change to a directory does to the caches, and mkdir, mknod, symlink and link.

import { constants } from 'node:fs';
import type { ByteString } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { ErrnoError } from '../../base/errors.ts';
import type { SendOptions } from '../../client/compound-sender.ts';
import { type Attributes, hasAttribute } from '../../protocol/attributes.ts';
import { optional } from '../../protocol/operation.ts';
import {
  CREATE,
  type CreateType,
  GETFH,
  LINK,
  PUTFH,
  RESTOREFH,
  SAVEFH,
} from '../../protocol/operations/names.ts';
import { hasStatus, Status } from '../../protocol/status.ts';
import type { Bitmap, ChangeInfo } from '../../protocol/types.ts';
import { rememberAccess } from '../attributes/access.ts';
import { applyAttributes, applyOwnChange, changedElsewhere } from '../attributes/attribute-cache.ts';
import type { Caches } from '../attributes/caches.ts';
import { noticingStale } from '../attributes/trust.ts';
import type { Stat } from '../file-system.ts';
import { type Stamp, stamp } from '../inodes/freshness.ts';
import type { Inode } from '../inodes/inode.ts';
import { UNRESOLVED } from '../inodes/name-cache.ts';
import { ASK_ATTRIBUTES, THEN_ACCESS, THEN_ATTRIBUTES } from '../server/common-requests.ts';
import { sendAfterReleases } from '../state/deferred-releases.ts';
import { yieldDelegation } from '../state/delegations.ts';
import { admit, lookupOnServer } from './lookup.ts';
import { readlink } from './readlink.ts';

/** Books a change of ours. The cached names stay if nobody else came between (RFC 8881 section 10.8.2). */
export function directoryChanged(
  caches: Caches,
  directory: Inode,
  info: ChangeInfo,
  attributes: Attributes | undefined,
  sent: Stamp,
): void {
  caches.names.edited(directory);
  if (directory.change !== info.before && directory.change !== info.after)
    changedElsewhere(caches, directory);
  if (!info.atomic) caches.names.of(directory).doubtedAt ??= sent.time;
  directory.change = info.after;
  if (attributes) applyAttributes(caches, directory, attributes, sent);
  else directory.freshness.expire();
  directory.freshness.directoryChanged();
}

/**
 * Runs a change to `name`. If its first run died with the session and the second says `done`, such as
 * EXIST for a mkdir, the first one did the work, and this yields `undefined`.
 */
export async function changeName<T>(
  caches: Caches,
  directory: Inode,
  name: ByteString,
  done: number | undefined,
  call: (options: SendOptions) => Promise<T>,
): Promise<T | undefined> {
  const witness = caches.inodes.journal?.witness(directory, name);
  if (witness?.results) return witness.results as T;
  let repeated = witness?.mayHaveRun ?? false;
  const mayHaveRun = (): void => {
    repeated = true;
  };
  try {
    return await noticingStale(caches, directory, call({ mayHaveRun, witness }));
  } catch (error) {
    // The cache may have misled the caller, and a call that was given up on may still run.
    caches.names.set(directory, name, UNRESOLVED);
    caches.names.edited(directory);
    directory.freshness.expire();
    if (repeated && done !== undefined && hasStatus(error, done)) return undefined;
    throw error;
  }
}

/** With mode_umask the server can let an inherited ACL win over the umask (RFC 8275). */
export function creationMode(mode: number, umask: number, settable: Bitmap): Attributes {
  if (hasAttribute(settable, 'modeUmask'))
    return { modeUmask: { mode: mode & 0o7777, umask: umask & 0o777 } };
  return hasAttribute(settable, 'mode') ? { mode: mode & ~umask & 0o7777 } : {};
}

export function specialType(mode: number, device: Stat['rdev']): CreateType {
  switch (mode & constants.S_IFMT) {
    case constants.S_IFIFO:
      return { kind: 'fifo' };
    case constants.S_IFSOCK:
      return { kind: 'socket' };
    case constants.S_IFBLK:
      return { kind: 'block', device };
    case constants.S_IFCHR:
      return { kind: 'character', device };
    default:
      throw new ErrnoError('EINVAL');
  }
}

async function findMade(
  caches: Caches,
  credential: Credential,
  directory: Inode,
  name: ByteString,
): Promise<Inode> {
  const inode = await lookupOnServer(caches, credential, directory, name);
  if (!inode) throw new ErrnoError('ENOENT');
  return inode;
}

const FORMATS: Partial<Record<CreateType['kind'], number>> = {
  directory: constants.S_IFDIR,
  symlink: constants.S_IFLNK,
  fifo: constants.S_IFIFO,
  socket: constants.S_IFSOCK,
  block: constants.S_IFBLK,
  character: constants.S_IFCHR,
};

/** Whether what a repeated CREATE found in its way can be the work of its first run. */
async function couldBeOurs(
  caches: Caches,
  credential: Credential,
  found: Inode,
  type: CreateType,
): Promise<boolean> {
  if (found.format !== FORMATS[type.kind]) return false;
  return type.kind !== 'symlink' || (await readlink(caches, credential, found)) === type.target;
}

/** Anything but a regular file. */
export async function createObject(
  caches: Caches,
  credential: Credential,
  directory: Inode,
  name: ByteString,
  type: CreateType,
  attributes: Attributes,
): Promise<Inode> {
  directory.volume.checkName(name);
  const sent = stamp(caches.clock);
  const inDirectory = PUTFH(directory.fileHandle);
  const results = await changeName(caches, directory, name, Status.EXIST, (options) =>
    directory.server.client.send(
      credential,
      [
        inDirectory,
        CREATE({ type, name, attributes: directory.volume.settable(attributes) }),
        GETFH(),
        ASK_ATTRIBUTES,
        THEN_ACCESS,
        optional(inDirectory),
        THEN_ATTRIBUTES,
      ],
      options,
    ),
  );
  if (!results) {
    const found = await findMade(caches, credential, directory, name);
    if (!(await couldBeOurs(caches, credential, found, type))) throw new ErrnoError('EEXIST');
    return found;
  }
  const [, { changeInfo }, fileHandle, made, access, , directoryAttributes] = results;
  directoryChanged(caches, directory, changeInfo, directoryAttributes, sent);
  const inode = admit(caches, directory, name, fileHandle, made, sent, true);
  rememberAccess(inode, credential, access, sent);
  if (type.kind === 'symlink') inode.linkText = type.target;
  if (inode.isDirectory && inode.change === made.change) caches.names.of(inode).complete = true;
  return inode;
}

export async function link(
  caches: Caches,
  credential: Credential,
  inode: Inode,
  directory: Inode,
  name: ByteString,
): Promise<Inode> {
  directory.volume.checkName(name);
  await yieldDelegation(caches, inode.state);
  // The new name shows the file to others at once.
  await caches.kernel.collectMappedStores(inode, 'new name');
  await inode.state?.data.flush();
  const sent = stamp(caches.clock);
  const requests = [
    PUTFH(inode.fileHandle),
    SAVEFH(),
    PUTFH(directory.fileHandle),
    LINK(name),
    THEN_ATTRIBUTES,
    optional(RESTOREFH()),
    THEN_ATTRIBUTES,
  ] as const;
  const results = await changeName(caches, directory, name, Status.EXIST, (options) =>
    noticingStale(caches, inode, sendAfterReleases(inode.server, inode.state, credential, requests, options)),
  );
  if (!results) {
    if ((await findMade(caches, credential, directory, name)) !== inode) throw new ErrnoError('EEXIST');
    return inode;
  }
  directoryChanged(caches, directory, results[3], results[4], sent);
  applyOwnChange(caches, inode, results[6], sent);
  caches.names.set(directory, name, inode.node);
  return inode;
}
