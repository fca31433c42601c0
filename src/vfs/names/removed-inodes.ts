// What this mount removed while a process still holds it: a FIFO, a working directory, an O_PATH descriptor.
// The kernel does not report such holders, so there is no silly rename. The last attributes stand in for the file.
import type { ByteString } from '../../base/byte-string.ts';
import type { Credential } from '../../base/credential.ts';
import { ErrnoError, hasErrno } from '../../base/errors.ts';
import { inGroup, modeAllows } from '../attributes/access.ts';
import type { Caches } from '../attributes/caches.ts';
import { statOf } from '../attributes/stat.ts';
import type { AttributeChanges, FileSystem, Soon } from '../file-system.ts';
import type { Inode } from '../inodes/inode.ts';

const SET_USER_ID = 0o4000;
const SET_GROUP_ID = 0o2000;
const GROUP_EXECUTE = 0o010;

/** Passes on the outcome of a call that takes one of the inode's names away. */
export function droppingLink<T>(
  caches: Caches,
  inode: Inode | undefined,
  directory: Inode,
  name: ByteString,
  call: Promise<T>,
): Promise<T> {
  if (!inode || inode.removal === 'gone') return call;
  const left = inode.isDirectory ? 0 : inode.nlink - 1;
  // A directory that was last seen under another name may have moved there.
  const sure = inode.isDirectory && inode.parent === directory && inode.name === name;
  const noted = call.then(
    () => {
      inode.freshness.expire();
      if (left > 0) inode.nlink = left;
      else if (sure) markGone(caches, inode);
      else inode.removal = 'presumed';
    },
    () => {
      if (inode.removal === noted) inode.removal = undefined;
    },
  );
  if (left > 0) return call;
  inode.removal = noted;
  caches.inodes.journal?.inode(inode);
  return call;
}

function markGone(caches: Caches, inode: Inode): void {
  inode.removal = 'gone';
  caches.inodes.retireHandle(inode);
  caches.inodes.journal?.inode(inode);
}

/** Whether a removal of ours is why a call failed. Ganesha says INVAL for a device or socket that is gone. */
async function explainedByRemoval(inode: Inode, error: unknown): Promise<boolean> {
  if (!hasErrno(error, 'ESTALE') && (inode.isRegular || !hasErrno(error, 'EINVAL'))) return false;
  // The failure may have overtaken the reply to the removal.
  await inode.removal;
  return typeof inode.removal === 'string';
}

function checkChanges(inode: Inode, credential: Credential, changes: AttributeChanges): void {
  const { mode, uid, gid, size, atime, mtime } = changes;
  if (size !== undefined) throw new ErrnoError('ESTALE');
  if (credential.uid === 0) return;
  const owns = credential.uid === inode.uid;
  const givesAway =
    (uid !== undefined && uid !== inode.uid) ||
    (gid !== undefined && gid !== inode.gid && !inGroup(credential, gid));
  const touches = atime === 'now' && mtime === 'now';
  const needsOwner = (mode ?? uid ?? gid ?? (touches ? undefined : (atime ?? mtime))) !== undefined;
  if (givesAway || (needsOwner && !owns)) throw new ErrnoError('EPERM');
  if (touches && !owns && !modeAllows(inode, credential, 2)) throw new ErrnoError('EACCES');
}

function changeLocally(inode: Inode, credential: Credential, changes: AttributeChanges): void {
  checkChanges(inode, credential, changes);
  const { mode, uid, gid, atime, mtime } = changes;
  const now = BigInt(Date.now()) * 1_000_000n;
  if ((uid ?? gid) !== undefined && !inode.isDirectory)
    inode.permissions &= ~(SET_USER_ID | (inode.permissions & GROUP_EXECUTE ? SET_GROUP_ID : 0));
  inode.permissions = mode ?? inode.permissions;
  inode.uid = uid ?? inode.uid;
  inode.gid = gid ?? inode.gid;
  inode.atime = atime === 'now' ? now : (atime ?? inode.atime);
  inode.mtime = mtime === 'now' ? now : (mtime ?? inode.mtime);
  inode.ctime = now;
}

/** Makes `fileSystem` answer for removed inodes, as a local disk does, where the server no longer can. */
export function keepRemovedInodes(fileSystem: FileSystem, caches: Caches): void {
  const { inodes } = caches;
  const either = <T>(node: number, remote: () => Soon<T>, local: (inode: Inode) => Soon<T>): Soon<T> => {
    const inode = inodes.find(node);
    if (inode?.removal === 'gone') return local(inode);
    const result = remote();
    if (!inode || !(result instanceof Promise)) return result;
    return result.catch(async (error: unknown) => {
      if (!(await explainedByRemoval(inode, error))) throw error;
      markGone(caches, inode);
      return local(inode);
    });
  };

  const { getattr, setattr, access, statfs, opendir, getxattr, listxattr } = fileSystem;
  const additions: Partial<FileSystem> = {
    getattr: (caller, node, handle) =>
      either(
        node,
        () => getattr(caller, node, handle),
        (inode) => statOf(caches, inode),
      ),
    async setattr(caller, node, changes, handle) {
      const credential = caller.credential();
      return either(
        node,
        () => setattr(caller, node, changes, handle),
        (inode) => {
          changeLocally(inode, credential, changes);
          inodes.journal?.inode(inode);
          return statOf(caches, inode);
        },
      );
    },
    access: async (caller, node, mask) =>
      either(
        node,
        () => access(caller, node, mask),
        (inode) => {
          if (!modeAllows(inode, caller.credential(), mask)) throw new ErrnoError('EACCES');
        },
      ),
    statfs: async (caller, node) =>
      either(
        node,
        () => statfs(caller, node),
        (inode) => {
          const above = inode.lineage().find((each) => !each.removal && inodes.find(each.node));
          return statfs(caller, (above ?? inodes.root).node);
        },
      ),
    opendir: async (caller, node) =>
      either(
        node,
        () => opendir(caller, node),
        // It asks nothing about a directory that is gone.
        () => opendir(caller, node),
      ),
    getxattr: (caller, node, name) =>
      either(
        node,
        () => getxattr(caller, node, name),
        () => {
          throw new ErrnoError('ENODATA');
        },
      ),
    listxattr: async (caller, node) =>
      either(
        node,
        () => listxattr(caller, node),
        () => [],
      ),
  };
  Object.assign(fileSystem, additions);
}
