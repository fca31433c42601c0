// Making, moving and removing names, with the checks that the kernel makes before it asks a file system.
import { constants } from 'node:fs';
import { type ByteString, textOf } from '../base/byte-string.ts';
import { ErrnoError, type ErrnoName, hasErrno } from '../base/errors.ts';
import type { Entry } from '../vfs/file-system.ts';
import { nested, type Task } from './connection.ts';
import { listDirectory } from './directories.ts';
import { atPath, checkPath, type Found, foundIn, isDirectory, Walk, walkingAgain } from './walk.ts';

const { W_OK, X_OK } = constants;
/** How many names of one directory `rm` removes at once. */
const REMOVALS_AT_ONCE = 256;

/** Runs `change` on the last name of a path, and on what has that name. */
function changingName<T>(
  task: Task,
  path: ByteString,
  change: (walk: Walk, found: Found | undefined) => Promise<T>,
): Promise<T> {
  return walkingAgain(async () => {
    const walk = await Walk.toLastName(task, path);
    return task.nodes.changingNames([walk.place], async () => {
      const found = await walk.last();
      task.waiting.check();
      return change(walk, found);
    });
  });
}

/** A user who may not change the directory hears that first. */
async function refuse({ fileSystem, caller }: Task, walk: Walk, code: ErrnoName): Promise<never> {
  await fileSystem.access(caller, walk.directory, W_OK | X_OK);
  throw new ErrnoError(code);
}

/** The lookup is what tells a name that was there from one that a lost first try has made. */
function makeName(
  task: Task,
  path: ByteString,
  allowsSlash: boolean,
  make: (walk: Walk) => Promise<Entry>,
): Promise<void> {
  return changingName(task, path, async (walk, found) => {
    if (found) throw new ErrnoError('EEXIST');
    if (walk.slash && !allowsSlash) throw new ErrnoError('ENOENT');
    task.references.add(await make(walk));
  });
}

export function mkdir(task: Task, path: ByteString, mode: number): Promise<void> {
  const { fileSystem, caller, umask } = task;
  // mkdir(2) ignores the set-ID bits.
  return makeName(task, path, true, ({ place }) => fileSystem.mkdir(caller, ...place, mode & 0o1777, umask));
}

/** Yields the first directory that it made. */
export async function mkdirWithParents(
  task: Task,
  path: ByteString,
  mode: number,
  climbs = true,
): Promise<ByteString | undefined> {
  try {
    await mkdir(task, path, mode);
    task.waiting.progressed();
    return path;
  } catch (error) {
    const parent = path.replace(/\/*[^/]*\/*$/, '') as ByteString;
    if (hasErrno(error, 'ENOENT') && climbs && parent !== '') {
      const first = await mkdirWithParents(task, parent, mode);
      const last = await mkdirWithParents(task, path, mode, false);
      return first ?? last;
    }
    if (hasErrno(error, 'EEXIST') && (await atPath(task, path, true, isDirectory))) return undefined;
    throw error;
  }
}

export async function symlink(task: Task, target: ByteString, path: ByteString): Promise<void> {
  checkPath(target);
  await makeName(task, path, false, ({ place }) => task.fileSystem.symlink(task.caller, ...place, target));
}

export function link(task: Task, existing: ByteString, path: ByteString): Promise<void> {
  return atPath(task, existing, false, (found) =>
    makeName(task, path, false, (walk) =>
      isDirectory(found)
        ? refuse(task, walk, 'EPERM')
        : task.fileSystem.link(task.caller, found.node, ...walk.place),
    ),
  );
}

async function removeName(task: Task, place: Walk['place'], found: Found): Promise<void> {
  const { fileSystem, caller, references, waiting } = task;
  waiting.check();
  await (isDirectory(found) ? fileSystem.rmdir(caller, ...place) : fileSystem.unlink(caller, ...place));
  references.discard(found.node);
  waiting.progressed();
}

export function unlink(task: Task, path: ByteString): Promise<void> {
  return changingName(task, path, async (walk, found) => {
    if (!found) throw new ErrnoError('ENOENT');
    if (walk.slash || !walk.hasPlainName) throw new ErrnoError(isDirectory(found) ? 'EISDIR' : 'ENOTDIR');
    return isDirectory(found) ? refuse(task, walk, 'EISDIR') : removeName(task, walk.place, found);
  });
}

function refuseDots({ name, hasPlainName }: Walk): void {
  if (!hasPlainName) throw new ErrnoError(name === '' ? 'EBUSY' : name === '.' ? 'EINVAL' : 'ENOTEMPTY');
}

export function rmdir(task: Task, path: ByteString): Promise<void> {
  return changingName(task, path, async (walk, found) => {
    refuseDots(walk);
    if (!found) throw new ErrnoError('ENOENT');
    return isDirectory(found) ? removeName(task, walk.place, found) : refuse(task, walk, 'ENOTDIR');
  });
}

export async function rm(task: Task, path: ByteString, recursive: boolean, force: boolean): Promise<void> {
  try {
    await walkingAgain(async () => {
      const walk = await Walk.toLastName(task, path);
      const found = await walk.last();
      if (!found) throw new ErrnoError('ENOENT');
      // `link/` names neither the link nor, safely, what it leads to.
      if (walk.slash && !isDirectory(found)) throw new ErrnoError('ENOTDIR');
      if (isDirectory(found) && !recursive) throw directoryError(textOf(path));
      refuseDots(walk);
      await removeTree(task, walk.place, found);
    });
  } catch (error) {
    if (!force || !hasErrno(error, 'ENOENT')) throw error;
  }
}

function directoryError(path: string): Error {
  const error = new Error(`Path is a directory: rm returned EISDIR (is a directory) ${path}`);
  return Object.assign(error, { code: 'ERR_FS_EISDIR', errno: 21, syscall: 'rm', path });
}

/** It goes by nodes, so a link that takes a directory's place meanwhile leads it nowhere else. */
async function removeTree(task: Task, place: Walk['place'], found: Found): Promise<void> {
  let unreadable: unknown;
  if (isDirectory(found)) {
    const listed = await listDirectory(task, found.node).catch((error: unknown) => {
      if (!hasErrno(error, 'EACCES')) throw error;
      // It may be empty.
      unreadable = error;
      return [];
    });
    for (let at = 0; at < listed.length; at += REMOVALS_AT_ONCE) {
      const names = listed.slice(at, at + REMOVALS_AT_ONCE).map(({ name }) => name);
      const outcomes = await Promise.allSettled(names.map((name) => removeChild(task, found.node, name)));
      for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
    }
  }
  await task.nodes
    .changingNames([place], () => removeName(task, place, found))
    .catch((error: unknown) => {
      throw unreadable ?? error;
    });
}

function removeChild(outer: Task, directory: number, name: ByteString): Promise<void> {
  return nested(outer, async (task) => {
    const entry = task.references.add(await task.nodes.lookup(task.caller, directory, name));
    if (entry) await removeTree(task, [directory, name], foundIn(entry));
  }).catch((error: unknown) => {
    // Somebody else has removed it.
    if (!hasErrno(error, 'ENOENT') && !hasErrno(error, 'ESTALE')) throw error;
  });
}

const OF_A_PATH = ['ENOENT', 'ENOTDIR', 'ELOOP', 'ENAMETOOLONG', 'EBUSY'] as const;

/** The kernel's walks check each last directory before it looks any further, so their EACCES goes first. */
async function failAfter(
  { fileSystem, caller }: Task,
  walks: readonly Walk[],
  error: unknown,
): Promise<never> {
  if (OF_A_PATH.some((code) => hasErrno(error, code))) {
    for (const { name, directory } of walks)
      if (name !== '') await fileSystem.access(caller, directory, X_OK);
  }
  throw error;
}

export function rename(task: Task, fromPath: ByteString, toPath: ByteString): Promise<void> {
  return walkingAgain(async () => {
    const from = await Walk.toLastName(task, fromPath);
    const to = await Walk.toLastName(task, toPath).catch((error: unknown) => failAfter(task, [from], error));
    if (!from.hasPlainName || !to.hasPlainName) await failAfter(task, [from, to], new ErrnoError('EBUSY'));
    await task.nodes.changingNames([from.place, to.place], async () => {
      const moved = await from.last().catch((error: unknown) => failAfter(task, [to], error));
      if (!moved) return failAfter(task, [to], new ErrnoError('ENOENT'));
      const replaced = await to.last();
      if (!isDirectory(moved) && (from.slash || to.slash)) throw new ErrnoError('ENOTDIR');
      if (to.passesThrough(moved.node)) throw new ErrnoError('EINVAL');
      if (replaced && from.passesThrough(replaced.node)) throw new ErrnoError('ENOTEMPTY');
      if (replaced && isDirectory(replaced) !== isDirectory(moved))
        await refuse(task, to, isDirectory(replaced) ? 'EISDIR' : 'ENOTDIR');
      task.waiting.check();
      await task.fileSystem.rename(task.caller, ...from.place, ...to.place, 0);
      if (replaced && replaced.node !== moved.node) task.references.discard(replaced.node);
    });
  });
}
