// Turns the drivers' node numbers and handles into inodes and open files, and passes each call on.

import { constants } from 'node:fs';
import type { ByteString } from '../../base/byte-string.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import type { CreateType } from '../../protocol/operations/names.ts';
import { rightsOfMask } from '../attributes/access.ts';
import { requireAccess } from '../attributes/revalidate.ts';
import { statOf } from '../attributes/stat.ts';
import { outdatedPages, read, write } from '../data/read-write.ts';
import type { Caller, Entry, FileSystem, Opened } from '../file-system.ts';
import type { FileState, Inode } from '../inodes/inode.ts';
import { createObject, creationMode, link, specialType } from '../names/directory-changes.ts';
import { entryOf, knownChild, lookup } from '../names/lookup.ts';
import type { OpenDirectories } from '../names/open-directories.ts';
import { readlink } from '../names/readlink.ts';
import { rename, rmdir, unlink } from '../names/removal.ts';
import type { ServerState } from '../server/server-state.ts';
import { afterMiss, noticingRefusal } from '../state/deferred-opens.ts';
import { trimDelegations } from '../state/delegations.ts';
import { setLock, testLock } from '../state/locks.ts';
import { flush, fsync, release } from './closing.ts';
import { create } from './creating.ts';
import { getattr } from './getattr.ts';
import { fileOf, inodeToChange, type Mount } from './mount.ts';
import { open } from './opening.ts';
import { changeAttributes } from './set-attributes.ts';
import { copyFileRange, fallocate, lseek } from './space.ts';
import { statfs } from './statfs.ts';
import { getxattr, listxattr, removexattr, setxattr } from './xattrs.ts';

const { O_WRONLY, O_RDWR, O_TRUNC, O_EXCL, S_IFMT, S_IFREG, W_OK } = constants;

export function systemCalls(mount: Mount, directories: OpenDirectories): FileSystem {
  const { inodes } = mount;
  const { server } = inodes.root;
  const toChange = (node: number): Inode => inodeToChange(mount, node);
  const modeOf = (parent: number, mode: number, umask: number): Attributes =>
    creationMode(mode, umask, inodes.get(parent).volume.info.supported);

  const make = async (
    caller: Caller,
    parent: number,
    name: ByteString,
    type: CreateType,
    attributes: Attributes,
  ): Promise<Entry> => {
    const directory = toChange(parent);
    const inode = await createObject(mount, caller.credential(), directory, name, type, attributes);
    return entryOf(mount, directory, name, inode);
  };
  const openedBy = (caller: Caller, opened: Opened): Opened => {
    fileOf(mount, opened.handle).openerPid = caller.pid;
    return opened;
  };

  return {
    attach: (notifier) => mount.kernel.attach(notifier),
    permissions: mount.permissions.checker,
    get responding() {
      return server.client.responding;
    },

    lookup: (caller, parent, name) => lookup(mount, caller.credential(), inodes.get(parent), name),
    remembers: (parent, name) => knownChild(mount, inodes.get(parent), name) !== undefined,
    forget(node, count) {
      const inode = inodes.find(node);
      if (inode) inodes.forget(inode, count);
    },
    unheard(node) {
      const inode = inodes.find(node);
      if (inode?.isRegular) mount.kernel.forgetSize(inode);
    },
    checkedMode: () => undefined,
    getattr: (caller, node, handle) => getattr(mount, caller, inodes.get(node), mount.files.get(handle ?? 0)),
    async setattr(caller, node, changes, handle) {
      const inode = toChange(node);
      const witness = inodes.journal?.attributesWitness(caller.unique);
      await changeAttributes(
        mount,
        caller.credential(),
        inode,
        changes,
        mount.files.get(handle ?? 0),
        witness,
      );
      mount.kernel.sizeSet(inode);
      return statOf(mount, inode);
    },
    async access(caller, node, mask) {
      const inode = mask & W_OK ? toChange(node) : inodes.get(node);
      if (mask !== 0) await requireAccess(mount, inode, caller.credential(), rightsOfMask(inode, mask));
    },
    statfs: async (caller, node) => statfs(mount, caller.credential(), inodes.get(node)),
    async readlink(caller, node) {
      const inode = inodes.get(node);
      return inode.linkText ?? readlink(mount, caller.credential(), inode);
    },

    async mknod(caller, parent, name, mode, umask, rdev) {
      if ((mode & S_IFMT || S_IFREG) !== S_IFREG)
        return make(caller, parent, name, specialType(mode, rdev), modeOf(parent, mode, umask));
      const directory = toChange(parent);
      const flags = O_WRONLY | O_EXCL;
      const { inode, opened } = await create(mount, caller.credential(), directory, name, flags, mode, umask);
      const entry = entryOf(mount, directory, name, inode);
      await release(mount, fileOf(mount, opened.handle));
      return entry;
    },
    mkdir: async (caller, parent, name, mode, umask) =>
      make(caller, parent, name, { kind: 'directory' }, modeOf(parent, mode, umask)),
    symlink: (caller, parent, name, target) =>
      make(caller, parent, name, { kind: 'symlink', target }, { mode: 0o777 }),
    async link(caller, node, parent, name) {
      const directory = toChange(parent);
      const inode = await link(mount, caller.credential(), inodes.get(node), directory, name);
      return entryOf(mount, directory, name, inode);
    },
    unlink: async (caller, parent, name) => unlink(mount, caller.credential(), toChange(parent), name),
    rmdir: async (caller, parent, name) => rmdir(mount, caller.credential(), toChange(parent), name),
    rename: async (caller, parent, name, newParent, newName, flags) =>
      rename(mount, caller.credential(), toChange(parent), name, toChange(newParent), newName, flags),

    async open(caller, node, flags) {
      const inode = flags & (O_WRONLY | O_RDWR | O_TRUNC) ? toChange(node) : inodes.get(node);
      return openedBy(caller, await open(mount, caller.credential(), inode, flags, caller));
    },
    async create(caller, parent, name, flags, mode, umask) {
      const directory = toChange(parent);
      const { inode, opened } = await create(
        mount,
        caller.credential(),
        directory,
        name,
        flags,
        mode,
        umask,
        caller.unique,
      );
      return Object.assign(entryOf(mount, directory, name, inode), openedBy(caller, opened));
    },
    read(handle, offset, length, flags, deliver) {
      const file = fileOf(mount, handle);
      const waiting = read(mount, file, offset, length, flags, deliver);
      return waiting && afterMiss(mount, file, waiting);
    },
    write: (handle, offset, data, flags, thread = 0) =>
      write(mount, fileOf(mount, handle), offset, data, flags, thread),
    outdatedPages: (handle, bypassed) => outdatedPages(mount, mount.files.get(handle), bypassed),
    flush: (handle, lockOwner) => flush(mount, fileOf(mount, handle), lockOwner),
    fsync: async (handle, thread = 0) => fsync(mount, fileOf(mount, handle), thread),
    async release(handle) {
      const file = mount.files.get(handle);
      if (file) await release(mount, file);
    },
    fallocate: async (handle, mode, offset, length) =>
      fallocate(mount, fileOf(mount, handle), mode, offset, length),
    lseek: async (handle, offset, what) => lseek(mount, fileOf(mount, handle), offset, what),
    async copyFileRange(source, sourceOffset, target, targetOffset, length) {
      const [from, to] = [fileOf(mount, source), fileOf(mount, target)];
      return noticingRefusal(mount, from, copyFileRange(mount, from, sourceOffset, to, targetOffset, length));
    },

    opendir: async (caller, node) => directories.opendir(caller.credential(), inodes.get(node)),
    readdir: (handle, position, accept) => directories.readdir(handle, BigInt(position), accept),
    releasedir: (handle) => directories.releasedir(handle),

    async getlk(handle, owner, lock) {
      const file = fileOf(mount, handle);
      return noticingRefusal(mount, file, testLock(file, owner, lock));
    },
    async setlk(handle, owner, lock, wait) {
      const file = fileOf(mount, handle);
      return noticingRefusal(mount, file, setLock(mount, file, owner, lock, wait));
    },

    getxattr: (caller, node, name) => getxattr(mount, () => caller.credential(), inodes.get(node), name),
    setxattr: async (caller, node, name, value, flags) =>
      setxattr(mount, caller.credential(), toChange(node), name, value, flags),
    listxattr: async (caller, node) => listxattr(mount, caller.credential(), inodes.get(node)),
    removexattr: async (caller, node, name) => removexattr(mount, caller.credential(), toChange(node), name),

    shutDown: () => shutDown(mount, server),
    unflushedPaths: () =>
      [...inodes.all()].filter(({ state }) => state?.data.unflushed).map(({ path }) => path),
  };
}

async function shutDown(mount: Mount, server: ServerState<FileState>): Promise<void> {
  mount.poller.stop();
  server.delegations.closed = true;
  await Promise.all([...mount.files.values()].map((file) => release(mount, file)));
  trimDelegations(mount, server, 0);
  await server.finishTasks();
}
