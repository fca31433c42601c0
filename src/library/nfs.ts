// The object that `connect` yields: it checks each call's arguments, and passes it on. Its methods need no `this`.
import { randomBytes } from 'node:crypto';
import { constants } from 'node:fs';
import { join } from 'node:path/posix';
import { type ByteString, textOf } from '../base/byte-string.ts';
import { ErrnoError } from '../base/errors.ts';
import type { AttributeChanges } from '../vfs/file-system.ts';
import type { CallOptions, Dir, Nfs, Path, WriteFileOptions } from './api.ts';
import {
  flagsOf,
  integerOf,
  modeOf,
  type NameEncoding,
  nameIn,
  offsetOf,
  optionsOf,
  ownerChanges,
  pathOf,
  piecesOf,
  timeChanges,
} from './arguments.ts';
import { type Job, STORING, type Task } from './connection.ts';
import { copyFile } from './copy-file.ts';
import { dirOf } from './dir.ts';
import { atDirectory, type Descendant, DirectoryReader, listDirectory, listTree } from './directories.ts';
import { decoded, FileCalls, fileHandle } from './file-handle.ts';
import { link, mkdir, mkdirWithParents, rename, rm, rmdir, symlink, unlink } from './names.ts';
import { changesOnOpen, openFile, withFile } from './open-file.ts';
import { direntOf, statsFsOf, statsOf } from './stats.ts';
import { type Opener, readStream, writeStream } from './streams.ts';
import type { View } from './view.ts';
import { atPath } from './walk.ts';

const { O_RDWR, S_IFLNK } = constants;

type Options = CallOptions | null | undefined;
type StatOptions = CallOptions & { bigint?: boolean | undefined };
type NameOptions = CallOptions & { encoding?: NameEncoding; recursive?: boolean; withFileTypes?: boolean };
type Work<T> = (task: Task, path: ByteString) => Promise<T>;

export function nfsOf(view: View): Nfs {
  const run = async <T>(job: Job<T>, given: Path, work: Work<T>): Promise<T> => {
    const path = pathOf(given);
    return view.run({ ...job, path: textOf(path) }, (task) => work(task, path));
  };
  const change = <T>(syscall: string, path: Path, options: Options, work: Work<T>): Promise<T> =>
    run({ syscall, options, changes: true }, path, work);
  const changeTwo =
    (syscall: string, work: (task: Task, first: ByteString, second: ByteString) => Promise<void>) =>
    async (first: Path, second: Path, options: Options): Promise<void> => {
      const dest = pathOf(second, 'dest');
      const job = { syscall, options, changes: true, stores: syscall === 'copyfile', dest: textOf(dest) };
      await run(job, first, (task, path) => work(task, path, dest));
    };

  const setAttributes = (
    syscall: string,
    given: Path,
    changes: AttributeChanges,
    options: Options,
  ): Promise<void> =>
    change(syscall, given, options, (task, path) =>
      atPath(task, path, !syscall.startsWith('l'), async ({ node }) => {
        await task.fileSystem.setattr(task.caller, node, changes);
      }),
    );
  const stat = (syscall: 'stat' | 'lstat') => (given: Path, options?: StatOptions) =>
    run({ syscall, options }, given, (task, path) =>
      atPath(task, path, syscall === 'stat', async ({ node }) =>
        statsOf(await task.fileSystem.getattr(task.caller, node), options?.bigint),
      ),
    );

  const opener = (
    given: Path,
    flagsGiven: unknown,
    modeGiven: unknown,
  ): ((options: Options) => Promise<FileCalls>) & Opener => {
    const [flags, mode, name] = [flagsOf(flagsGiven), modeOf(modeGiven ?? 0o666), textOf(pathOf(given))];
    const job = {
      syscall: 'open',
      changes: changesOnOpen(flags),
      undo: (calls: FileCalls) => calls.discard(),
    };
    return (options: Options) =>
      run(
        { ...job, options },
        given,
        async (task, path) => new FileCalls(view, await openFile(task, path, flags, mode), name),
      );
  };
  const writeFile =
    (usualFlag: string) => async (given: Path, data: unknown, how?: WriteFileOptions | string | null) => {
      const options = optionsOf(how);
      const [flags, mode] = [flagsOf(options.flag ?? usualFlag), modeOf(options.mode ?? 0o666)];
      const pieces = piecesOf(data, options.encoding);
      await run({ syscall: 'open', options, ...STORING }, given, (task, path) =>
        withFile(openFile(task, path, flags, mode), (file) => {
          task.doing('write');
          return file.writePieces(task, pieces, options.encoding);
        }),
      );
    };

  const readdir = async (given: Path, how?: NameOptions | string | null): Promise<unknown[]> => {
    const options = optionsOf(how);
    const { encoding, recursive, withFileTypes } = options;
    const listed: (Omit<Descendant, 'within'> & Partial<Descendant>)[] = await run(
      { syscall: 'scandir', options },
      given,
      (task, path) => atDirectory(task, path, (node) => (recursive ? listTree : listDirectory)(task, node)),
    );
    const top = textOf(pathOf(given));
    return listed.map(({ name, type, within = '' }) => {
      if (!withFileTypes) return nameIn(`${within}${name}` as ByteString, encoding);
      const parentPath = within ? join(top, textOf(within.slice(0, -1) as ByteString)) : top;
      return direntOf(nameIn(name, encoding), parentPath, type);
    });
  };

  return {
    readFile: (async (given: Path, how?: WriteFileOptions | string | null) => {
      const options = optionsOf(how);
      const flags = flagsOf(options.flag ?? 'r');
      const data = await run(
        { syscall: 'open', options, changes: changesOnOpen(flags) },
        given,
        (task, path) =>
          withFile(openFile(task, path, flags), (file) => {
            task.doing('read');
            return file.readRest(task);
          }),
      );
      return decoded(data, options.encoding);
    }) as Nfs['readFile'],
    writeFile: writeFile('w'),
    appendFile: writeFile('a'),
    open: async (path, flags, mode, options) => fileHandle(await opener(path, flags ?? 'r', mode)(options)),
    createReadStream(path, given) {
      const options = optionsOf(given);
      return readStream(opener(path, options.flags ?? 'r', options.mode), options);
    },
    createWriteStream(path, given) {
      const options = optionsOf(given);
      return writeStream(opener(path, options.flags ?? 'w', options.mode), options);
    },
    async copyFile(source, target, mode, options) {
      const how = integerOf(mode ?? 0, 'mode', 0, 7);
      await changeTwo('copyfile', (task, from, to) => copyFile(task, from, to, how))(source, target, options);
    },
    async truncate(given, length = 0, options) {
      const size = offsetOf(length, 'length');
      await change('open', given, options, (task, path) =>
        withFile(openFile(task, path, O_RDWR), (file) => {
          task.doing('ftruncate');
          return file.change(task, { size });
        }),
      );
    },

    stat: stat('stat'),
    lstat: stat('lstat'),
    statfs: ((given: Path, options?: StatOptions) =>
      run({ syscall: 'statfs', options }, given, (task, path) =>
        atPath(task, path, true, async ({ node }) =>
          statsFsOf(await task.fileSystem.statfs(task.caller, node), options?.bigint),
        ),
      )) as Nfs['statfs'],
    async access(given, mode, options) {
      const mask = integerOf(mode ?? 0, 'mode', 0, 7);
      await run({ syscall: 'access', options }, given, (task, path) =>
        atPath(task, path, true, ({ node }) => task.fileSystem.access(task.caller, node, mask)),
      );
    },
    chmod: async (path, mode, options) => setAttributes('chmod', path, { mode: modeOf(mode) }, options),
    chown: async (path, uid, gid, options) => setAttributes('chown', path, ownerChanges(uid, gid), options),
    lchown: async (path, uid, gid, options) => setAttributes('lchown', path, ownerChanges(uid, gid), options),
    utimes: async (path, atime, mtime, options) =>
      setAttributes('utime', path, timeChanges(atime, mtime), options),
    lutimes: async (path, atime, mtime, options) =>
      setAttributes('lutime', path, timeChanges(atime, mtime), options),

    readdir: readdir as Nfs['readdir'],
    opendir: (given, options) =>
      run({ syscall: 'opendir', options, undo: (dir: Dir) => dir.close() }, given, (task, path) =>
        atDirectory(task, path, async (node) =>
          dirOf(view, textOf(path), await DirectoryReader.open(task, node), task.references.move()),
        ),
      ),
    async mkdir(given, how) {
      const options = typeof how === 'object' ? (how ?? {}) : { mode: how };
      const mode = modeOf(options.mode ?? 0o777);
      const make = options.recursive ? mkdirWithParents : mkdir;
      const first = await change<unknown>('mkdir', given, options, (task, path) => make(task, path, mode));
      return first === undefined ? undefined : textOf(first as ByteString);
    },
    async mkdtemp(prefix, options) {
      // Among 2^36 names a clash is not worth a second try.
      const name = `${textOf(pathOf(prefix, 'prefix'))}${randomBytes(6).toString('base64url').slice(0, 6)}`;
      await change('mkdtemp', name, options, (task, path) => mkdir(task, path, 0o700));
      return name;
    },
    rmdir: (path, options) => change('rmdir', path, options, rmdir),
    rm: (given, options) =>
      change('rm', given, options, (task, path) =>
        rm(task, path, options?.recursive === true, options?.force === true),
      ),
    unlink: (path, options) => change('unlink', path, options, unlink),
    rename: changeTwo('rename', rename),
    link: changeTwo('link', link),
    symlink: (target, path, options) =>
      changeTwo('symlink', symlink)(target, path, typeof options === 'string' ? undefined : options),
    readlink: (async (given: Path, how?: NameOptions | string | null) => {
      const options = optionsOf(how);
      const text = await run({ syscall: 'readlink', options }, given, (task, path) =>
        atPath(task, path, false, ({ node, format }) => {
          if (format !== S_IFLNK) throw new ErrnoError('EINVAL');
          return task.fileSystem.readlink(task.caller, node);
        }),
      );
      return nameIn(text, options.encoding);
    }) as Nfs['readlink'],
    realpath: (async (given: Path, how?: NameOptions | string | null) => {
      const options = optionsOf(how);
      const real = await run({ syscall: 'realpath', options }, given, (task, path) =>
        atPath(task, path, true, (_, walk) => walk.realPath),
      );
      return nameIn(real, options.encoding);
    }) as Nfs['realpath'],

    as: (identity) => nfsOf(view.as(identity)),
    stats: () => view.connection.backing.stats(),
    close: async (options) => view.close(optionsOf(options)),
    [Symbol.asyncDispose]: () => view.close({}),
  };
}
