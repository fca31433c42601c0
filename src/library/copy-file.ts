// copyFile: on the server where it can, and through this process otherwise.
import { constants } from 'node:fs';
import type { ByteString } from '../base/byte-string.ts';
import { ErrnoError, hasErrno } from '../base/errors.ts';
import type { Task } from './connection.ts';
import { CHUNK, type OpenFile, openFile, withFile } from './open-file.ts';

const { O_RDONLY, O_WRONLY, O_CREAT, O_EXCL, COPYFILE_EXCL, COPYFILE_FICLONE_FORCE } = constants;
/** Short enough for the server to answer well within a timeout. */
const SERVER_STEP = 64n * 1024n * 1024n;

export async function copyFile(task: Task, from: ByteString, to: ByteString, how: number): Promise<void> {
  // The file system does not say whether the server cloned or copied.
  if (how & COPYFILE_FICLONE_FORCE) throw new ErrnoError('ENOTSUP');
  await withFile(openFile(task, from, O_RDONLY), async (source) => {
    source.handleFor('readable');
    const { mode, size } = await source.stat(task);
    const flags = O_WRONLY | O_CREAT | (how & COPYFILE_EXCL ? O_EXCL : 0);
    await withFile(openFile(task, to, flags, mode & 0o777), async (target) => {
      if (target.node === source.node) return;
      const before = await target.stat(task);
      // First, so that the data is never open to more users than the source is.
      if (before.mode !== mode) await target.change(task, { mode: mode & 0o777 });
      if (before.size > 0n) await target.change(task, { size: 0n });
      for (let at = await copyOnServer(task, source, target, size); ; ) {
        const chunk = await source.readSome(task, at, CHUNK);
        if (chunk.length === 0) return;
        at += BigInt(await target.write(task, at, [chunk]));
      }
    });
  });
}

/** Yields how far it got. */
async function copyOnServer(task: Task, source: OpenFile, target: OpenFile, size: bigint): Promise<bigint> {
  const [from, to] = [source.handleFor('readable'), target.handleFor('writable')];
  let at = 0n;
  try {
    for (let count = 1; at < size && count > 0; at += BigInt(count)) {
      task.waiting.check();
      count = await task.fileSystem.copyFileRange(from, at, to, at, SERVER_STEP);
      task.waiting.progressed();
    }
  } catch (error) {
    if (!hasErrno(error, 'ENOTSUP') && !hasErrno(error, 'EXDEV')) throw error;
  }
  return at;
}
