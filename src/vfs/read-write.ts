// read and write on an open file. A cache hit makes no promise.
import { constants } from 'node:fs';
import type { Deliver } from '../cache/cached-file.ts';
import { dropPagesBehind } from './advised-pages.ts';
import { expire, freshFor, revalidate } from './attribute-cache.ts';
import { reportWriteError } from './closing.ts';
import type { Mount } from './context.ts';
import { checkSize } from './export.ts';
import { outdateKernelPages } from './kernel-pages.ts';
import type { OpenFile } from './open-file.ts';
import { dropPagesBehindWriter } from './streamed-pages.ts';

const { O_APPEND, O_DIRECT, O_DSYNC } = constants;

export function read(
  mount: Mount,
  file: OpenFile,
  offset: bigint,
  length: number,
  flags: number,
  deliver: Deliver,
): Promise<void> | undefined {
  const { state, inode } = file;
  file.checkLocks();
  file.noteKernelUse();
  if (flags & O_DIRECT) return state.data.readDirect(file, offset, length, deliver);
  if (!file.direct) dropPagesBehind(mount, file, offset, length);
  file.reader ??= state.data.reader(file);
  const { reader } = file;
  if (freshFor(mount, inode) > 0) return reader.read(offset, length, deliver);
  return revalidate(mount, inode, file.credential).then(() => reader.read(offset, length, deliver));
}

export function write(
  mount: Mount,
  file: OpenFile,
  asked: bigint,
  data: Buffer,
  flags: number,
): Promise<void> | undefined {
  // After a refused write, the size still counts the bytes that were dropped.
  if (!(flags & O_APPEND) || file.inode.checkedAt > -Infinity)
    return writeInTurn(mount, file, asked, data, flags);
  return revalidate(mount, file.inode, file.credential).then(() =>
    writeInTurn(mount, file, asked, data, flags),
  );
}

function writeInTurn(
  mount: Mount,
  file: OpenFile,
  asked: bigint,
  data: Buffer,
  flags: number,
): Promise<void> | undefined {
  const { state, inode } = file;
  const { busy } = state.reshaping;
  if (busy) return busy.then(() => writeInTurn(mount, file, asked, data, flags));
  file.checkLocks();
  file.noteKernelUse();
  // Nobody would hear of the failure of a mapped page's write, so it is left for fsync or close.
  if (flags !== 0) reportWriteError(file);
  // The kernel's offset for an append is the size that it last knew.
  const offset = flags & O_APPEND ? inode.size : asked;
  const end = offset + BigInt(data.length);
  checkSize(mount.export, inode, end);
  if (end > inode.size) inode.size = end;
  const quiet = state.changing === 0 && !state.data.unflushed;
  if (quiet || end > state.writtenEnd) state.writtenEnd = end;
  state.writtenAt = Date.now();
  if (offset !== asked) outdateKernelPages(mount, state);

  let stored: Promise<void> | undefined;
  if (flags & O_DIRECT) stored = writeDirect(mount, file, offset, data);
  else {
    if (!file.direct && flags !== 0) dropPagesBehindWriter(mount, file, offset, end);
    stored = state.data.write(file, offset, data);
    if (flags & O_DSYNC || mount.settings.sync) stored = flushAfter(file, stored);
  }
  // Mapped pages, which come without flags, are locked while they are written.
  return file.direct && flags !== 0 ? pastKernelPages(mount, file, offset, data.length, stored) : stored;
}

async function writeDirect(mount: Mount, file: OpenFile, offset: bigint, data: Buffer): Promise<void> {
  const { state, inode } = file;
  // Counted from here, so that no reply takes the size back before the write has gone out.
  state.changing++;
  try {
    await state.data.writeDirect(file, offset, data);
  } catch (error) {
    expire(mount, inode);
    throw error;
  } finally {
    state.changing--;
  }
}

async function flushAfter(file: OpenFile, stored: Promise<void> | undefined): Promise<void> {
  await stored;
  await file.state.data.flush();
  reportWriteError(file);
}

/** Not every kernel drops the pages that a direct write covers. Such a write locks no page, so it may wait for that. */
function pastKernelPages(
  mount: Mount,
  file: OpenFile,
  offset: bigint,
  length: number,
  stored: Promise<void> | undefined,
): Promise<void> | undefined {
  const { state } = file;
  for (const other of state.opens) {
    // A direct file can be mapped, and its reads may then have filled pages.
    if (!other.direct || other.reader)
      return Promise.resolve(stored).then(() =>
        mount.kernel.invalidateData(state.inode.node, offset, BigInt(length)),
      );
  }
  state.generation++;
  return stored;
}
