// libfuse's operations, each as a call of the file system.
import { constants } from 'node:fs';
import { type ByteString, bufferOf, textOf } from '../../base/byte-string.ts';
import { ErrnoError } from '../../base/errors.ts';
import { bypassKernelPages, handleOf, openFlagsOf, timesOf } from '../../sys/fuse/libfuse-structures.ts';
import type { AttributeChanges, Caller, Entry, FileSystem, Listed, Opened } from '../../vfs/file-system.ts';
import { decodeDevice } from '../device-number.ts';
import type { Returned } from './binding.ts';
import { bytesOfText, fuseHiddenIn, PathResolver, undamaged } from './path-resolver.ts';
import { listedWords, NO_STAT, NO_STATFS, statfsWords, statWords } from './structures.ts';

/** Returning nothing is success with an empty reply. */
export type PathOperation = (
  call: Buffer,
  ...parameters: never[]
) => Promise<Returned | undefined> | Promise<void>;

/** What the reply of a failed call carries. fuse-native.c reads it without looking at the result. */
export function failureValues(name: string, parameters: readonly unknown[]): readonly unknown[] {
  const lent = parameters.find((parameter) => Buffer.isBuffer(parameter));
  if (lent) return name === 'read' || name === 'write' ? [0, lent.buffer] : [lent.buffer];
  if (name === 'getattr' || name === 'fgetattr') return [NO_STAT];
  if (name === 'statfs') return [NO_STATFS];
  if (name === 'readdir') return [[], []];
  return name === 'readlink' ? [''] : [0];
}

const UNCHANGED_ID = 0xffff_ffff;
/** The kernel has applied the umask. */
const NO_UMASK = 0;
/** Locks stay in the kernel, so there is no owner whose locks a close could drop. */
const NO_LOCK_OWNER = 0n;
const LARGEST_DESCRIPTOR = 0x7fff_ffff;

function wide(low: number, high: number): bigint {
  return BigInt(low) + (BigInt(high) << 32n);
}

/** fuse-native has only 31 bits for a handle. */
class Descriptors {
  private readonly open = new Map<number, { handle: number; node: number }>();
  private last = 0;

  add(handle: number, node: number): number {
    do this.last = (this.last % LARGEST_DESCRIPTOR) + 1;
    while (this.open.has(this.last));
    this.open.set(this.last, { handle, node });
    return this.last;
  }

  get(descriptor: number): { handle: number; node: number } {
    const found = this.open.get(descriptor);
    if (!found) throw new ErrnoError('EBADF');
    return found;
  }

  /** Returns the handle. */
  remove(descriptor: number): number {
    const { handle } = this.get(descriptor);
    this.open.delete(descriptor);
    return handle;
  }

  holds(node: number): boolean {
    return [...this.open.values()].some((file) => file.node === node);
  }
}

type Operations = Record<string, PathOperation>;

interface PathContext {
  readonly fileSystem: FileSystem;
  readonly caller: Caller;
  readonly paths: PathResolver;
  readonly descriptors: Descriptors;
}

function xattrOutcome(value: Buffer, room: Buffer): Returned {
  if (room.length > 0 && value.length > room.length) throw new ErrnoError('ERANGE');
  if (room.length > 0) value.copy(room);
  return [value.length, room.buffer];
}

function attributeOperations({ fileSystem, caller, paths, descriptors }: PathContext): Operations {
  const change = async (path: string, changes: AttributeChanges): Promise<void> => {
    await paths.withNode(path, (node) => fileSystem.setattr(caller, node, changes));
  };
  return {
    getattr: (_call, path: string) =>
      paths.withNode<Returned>(path, async (node) => [0, statWords(await fileSystem.getattr(caller, node))]),
    async fgetattr(_call, _path: string, descriptor: number): Promise<Returned> {
      const { node, handle } = descriptors.get(descriptor);
      return [0, statWords(await fileSystem.getattr(caller, node, handle))];
    },
    access: (_call, path: string, mask: number) =>
      paths.withNode(path, (node) => fileSystem.access(caller, node, mask)),
    statfs: (_call, path: string) =>
      paths.withNode<Returned>(path, async (node) => [0, statfsWords(await fileSystem.statfs(caller, node))]),
    chmod: (_call, path: string, mode: number) => change(path, { mode: mode & 0o7777 }),
    chown: (_call, path: string, uid: number, gid: number) =>
      change(path, { ...(uid !== UNCHANGED_ID && { uid }), ...(gid !== UNCHANGED_ID && { gid }) }),
    truncate: (_call, path: string, low: number, high: number) => change(path, { size: wide(low, high) }),
    async ftruncate(_call, _path: string, descriptor: number, low: number, high: number): Promise<void> {
      const { node, handle } = descriptors.get(descriptor);
      await fileSystem.setattr(caller, node, { size: wide(low, high) }, handle);
    },
    utimens(call, path: string): Promise<void> {
      const { atime, mtime } = timesOf(call);
      if (atime === undefined && mtime === undefined) return change(path, { atime: 'now', mtime: 'now' });
      return change(path, {
        ...(atime !== undefined && { atime: atime * 1_000_000n }),
        ...(mtime !== undefined && { mtime: mtime * 1_000_000n }),
      });
    },
    async getxattr(_call, path: string, name: string, room: Buffer): Promise<Returned> {
      // The kernel asks this before every write. Looking the path up for it could cost a round trip.
      if (name === 'security.capability') throw new ErrnoError('ENOTSUP');
      return xattrOutcome(
        await paths.withNode(path, (node) => fileSystem.getxattr(caller, node, bytesOfText(name))),
        room,
      );
    },
    async listxattr(_call, path: string, room: Buffer): Promise<Returned> {
      const names = await paths.withNode(path, (node) => fileSystem.listxattr(caller, node));
      return xattrOutcome(Buffer.concat(names.map((name) => bufferOf(`${name}\0` as ByteString))), room);
    },
    async setxattr(
      _call,
      path: string,
      name: string,
      value: Buffer,
      _position: number,
      flags: number,
    ): Promise<Returned> {
      await paths.withNode(path, (node) =>
        fileSystem.setxattr(caller, node, bytesOfText(name), Buffer.from(value), flags),
      );
      return [0, value.buffer];
    },
    removexattr: (_call, path: string, name: string) =>
      paths.withNode(path, (node) => fileSystem.removexattr(caller, node, bytesOfText(name))),
  };
}

function nameOperations({ fileSystem, caller, paths, descriptors }: PathContext): Operations {
  const make = async (
    path: string,
    call: (parent: number, name: ByteString) => Promise<Entry>,
  ): Promise<void> => paths.remember(await paths.withParent(path, call));
  const unlink = (path: string): Promise<void> =>
    paths.withParent(path, (parent, name) => fileSystem.unlink(caller, parent, name));
  /** The file system does its own silly rename, so libfuse's never reaches the server. */
  const unlinkOpenFile = (path: string, fuseHidden: string): Promise<void> =>
    paths.withNode(path, async (node) => {
      await unlink(path);
      if (descriptors.holds(node)) paths.hidden.set(fuseHidden, node);
    });
  return {
    readlink: (_call, path: string) =>
      paths.withNode<Returned>(path, async (node) => {
        return [0, undamaged(textOf(await fileSystem.readlink(caller, node)))];
      }),
    mknod: (_call, path: string, mode: number, device: number) =>
      make(path, (parent, name) =>
        fileSystem.mknod(caller, parent, name, mode, NO_UMASK, decodeDevice(device)),
      ),
    mkdir: (_call, path: string, mode: number) =>
      make(path, (parent, name) => fileSystem.mkdir(caller, parent, name, mode, NO_UMASK)),
    symlink: (_call, target: string, path: string) =>
      make(path, (parent, name) => fileSystem.symlink(caller, parent, name, bytesOfText(target))),
    link: (_call, existing: string, path: string) =>
      paths.withNode(existing, (node) =>
        make(path, (parent, name) => fileSystem.link(caller, node, parent, name)),
      ),
    unlink: (_call, path: string) => unlink(path),
    async rmdir(_call, path: string): Promise<void> {
      await paths.withParent(path, (parent, name) => fileSystem.rmdir(caller, parent, name));
      paths.forgetDirectories();
    },
    async rename(_call, from: string, to: string): Promise<void> {
      const fuseHidden = fuseHiddenIn(to);
      // A program may use such a name too, as when it copies a tree; libfuse hides only what is open.
      if (fuseHidden && (await paths.withNode(from, (node) => descriptors.holds(node))))
        return unlinkOpenFile(from, fuseHidden);
      await paths.withParent(from, (parent, name) =>
        paths.withParent(to, (newParent, newName) =>
          fileSystem.rename(caller, parent, name, newParent, newName, 0),
        ),
      );
      paths.forgetDirectories();
    },
    opendir: (_call, path: string) =>
      paths.withNode<Returned>(path, async (node) => [
        0,
        descriptors.add(await fileSystem.opendir(caller, node), node),
      ]),
    /** libfuse takes the whole directory at once. */
    async readdir(call): Promise<Returned> {
      const { handle } = descriptors.get(handleOf(call));
      const [names, stats]: [string[], Uint32Array[]] = [[], []];
      let position = 0n;
      const accept = (listed: Listed): boolean => {
        names.push(textOf(listed.name));
        stats.push(listedWords(listed.type, listed.ino));
        position = listed.next;
        return true;
      };
      for (let before = -1; before < names.length; ) {
        before = names.length;
        await fileSystem.readdir(handle, position, accept);
      }
      return [0, names, stats];
    },
    releasedir: async (_call, _path: string, descriptor: number) =>
      fileSystem.releasedir(descriptors.remove(descriptor)),
  };
}

function fileOperations({ fileSystem, caller, paths, descriptors }: PathContext): Operations {
  const opened = (call: Buffer, node: number, { handle }: Opened): Returned => {
    const flags = openFlagsOf(call);
    // An append may land elsewhere than the kernel thinks, and its pages could not be dropped afterwards.
    if (flags & constants.O_APPEND && flags & constants.O_WRONLY) bypassKernelPages(call);
    return [0, descriptors.add(handle, node)];
  };
  return {
    open: (call, path: string, flags: number) =>
      paths.withNode(path, async (node) => opened(call, node, await fileSystem.open(caller, node, flags))),
    create: (call, path: string, mode: number) =>
      paths.withParent(path, async (parent, name) => {
        const created = await fileSystem.create(caller, parent, name, openFlagsOf(call), mode, NO_UMASK);
        paths.remember(created);
        return opened(call, created.node, created);
      }),
    async read(
      call,
      _path: string,
      descriptor: number,
      into: Buffer,
      length: number,
      low: number,
      high: number,
    ): Promise<Returned> {
      let count = 0;
      await fileSystem.read(
        descriptors.get(descriptor).handle,
        wide(low, high),
        length,
        openFlagsOf(call),
        (parts) => {
          for (const part of parts) count += part.copy(into, count);
        },
      );
      return [count, 0, into.buffer];
    },
    async write(
      call,
      _path: string,
      descriptor: number,
      data: Buffer,
      length: number,
      low: number,
      high: number,
    ): Promise<Returned> {
      await fileSystem.write(descriptors.get(descriptor).handle, wide(low, high), data, openFlagsOf(call));
      return [length, 0, data.buffer];
    },
    flush: async (_call, _path: string, descriptor: number) =>
      fileSystem.flush(descriptors.get(descriptor).handle, NO_LOCK_OWNER),
    fsync: async (_call, _path: string, _dataOnly: number, descriptor: number) =>
      fileSystem.fsync(descriptors.get(descriptor).handle),
    async release(_call, _path: string, descriptor: number): Promise<void> {
      const { node } = descriptors.get(descriptor);
      void fileSystem.release(descriptors.remove(descriptor));
      for (const [name, hidden] of paths.hidden) {
        if (hidden === node && !descriptors.holds(node)) paths.hidden.delete(name);
      }
    },
  };
}

export function operationsOf(fileSystem: FileSystem, caller: Caller): Operations {
  const context = {
    fileSystem,
    caller,
    paths: new PathResolver(fileSystem, caller),
    descriptors: new Descriptors(),
  };
  return { ...attributeOperations(context), ...nameOperations(context), ...fileOperations(context) };
}
