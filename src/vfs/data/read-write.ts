// read and write on an open file. A cache hit makes no promise.

import { constants } from 'node:fs';
import type { Deliver } from '../../cache/cached-file.ts';
import { greater } from '../../cache/range-map.ts';
import type { Caches } from '../attributes/caches.ts';
import { revalidate } from '../attributes/revalidate.ts';
import { freshFor } from '../attributes/trust.ts';
import { type OpenFile, SET_ID_BITS } from '../inodes/inode.ts';
import { dropPagesBehind } from '../kernel/advised-pages.ts';
import { dropPagesBehindWriter } from '../kernel/streamed-pages.ts';
import { withinFile } from './mapped-pages.ts';
import { refetchKept } from './refetch-kept.ts';
import { resizeSoon } from './refused-data.ts';

const { O_APPEND, O_DIRECT, O_DSYNC } = constants;

export function read(
  caches: Caches,
  file: OpenFile,
  offset: bigint,
  length: number,
  flags: number,
  deliver: Deliver,
): Promise<void> | undefined {
  const { state, inode } = file;
  file.checkLocks();
  caches.kernel.used(file);
  if (flags & O_DIRECT) return state.data.readDirect(file, offset, length, deliver);
  if (!file.direct) dropPagesBehind(caches.kernel, file, offset, length);
  file.reader ??= state.data.reader(file);
  const { reader } = file;
  // After a drop that no open followed, as for a lock.
  if (state.data.refetchDue) refetchKept(file);
  const serve = (): Promise<void> | undefined => reader.read(offset, length, deliver);
  if (freshFor(caches, inode) > 0) return caches.kernel.serveRead(inode, offset, serve);
  return revalidate(caches, inode, file.credential).then(() => caches.kernel.serveRead(inode, offset, serve));
}

export function write(
  caches: Caches,
  file: OpenFile,
  asked: bigint,
  data: Buffer,
  flags: number,
  thread: number,
): Promise<void> | undefined {
  const writing = writeAtKnownSize(caches, file, asked, data, flags);
  // The kernel sends no FSYNC after a write to a file that it has opened `direct`.
  if (!(flags & O_DSYNC) || (file.direct && !caches.kernel.traits.ignoresDirect)) return writing;
  return Promise.resolve(writing).then(() => file.writeErrors.expectSync(thread));
}

function writeAtKnownSize(
  caches: Caches,
  file: OpenFile,
  asked: bigint,
  data: Buffer,
  flags: number,
): Promise<void> | undefined {
  const { busy } = file.state.resizing;
  if (busy) return busy.then(() => writeAtKnownSize(caches, file, asked, data, flags));
  // An append goes by the size, which a failed call has left in doubt.
  if (!(flags & O_APPEND) || !file.inode.freshness.inDoubt)
    return writeUnlessResizing(caches, file, asked, data, flags);
  return revalidate(caches, file.inode, file.credential).then(() =>
    writeUnlessResizing(caches, file, asked, data, flags),
  );
}

function writeUnlessResizing(
  caches: Caches,
  file: OpenFile,
  asked: bigint,
  given: Buffer,
  flags: number,
): Promise<void> | undefined {
  const { state, inode } = file;
  const { busy } = state.resizing;
  if (busy) return busy.then(() => writeUnlessResizing(caches, file, asked, given, flags));
  if (flags !== 0) state.emptiedByOpen = false;
  const data = flags === 0 ? withinFile(state, asked, given) : given;
  if (flags === 0 && data.length === 0) return undefined;
  file.checkLocks();
  caches.kernel.used(file);
  // Nobody would hear of the failure of a mapped page's write, so it is left for fsync or close.
  if (flags !== 0) file.writeErrors.reportToWrite();
  const appending = (flags & O_APPEND) !== 0 && caches.kernel.mayEndAt(inode, asked);
  let offset = appending ? inode.size : asked;
  if (flags & O_APPEND && state.journal) offset = state.journal.place(inode, asked, offset);
  const end = offset + BigInt(data.length);
  inode.volume.checkSize(end);
  // If the write fails, the kernel keeps the size that it has.
  const writesThrough =
    (flags & (O_DIRECT | O_DSYNC)) !== 0 || caches.settings.sync || mayClearBits(file, flags);
  if (end > inode.size && writesThrough) caches.kernel.doubtSize(inode, inode.size);
  const sizeBefore = inode.size;
  if (end > inode.size) inode.size = end;
  const quiet = !inode.freshness.changing && !state.data.unflushed;
  if (quiet || end > state.writtenEnd) state.writtenEnd = end;
  if (quiet) state.appendedFrom = offset;
  if ((!appending || flags & O_DIRECT) && inode.size > state.appendedFrom) state.appendedFrom = inode.size;
  state.writtenAt = Date.now();
  if (flags !== 0) file.appendMoved = offset !== asked;
  if (offset > asked) caches.kernel.outdatePages(inode);
  // No later invalidation, which could overtake the short read that lowers the kernel's size.
  else if (offset < asked) caches.kernel.outdateForNextOpen(inode);

  let stored: Promise<void> | undefined;
  if (flags & O_DIRECT) stored = writeDirect(caches, file, offset, data, sizeBefore);
  else {
    if (!file.direct && flags !== 0) {
      caches.kernel.wroteThrough(inode);
      dropPagesBehindWriter(caches.kernel, file, offset, end);
    }
    if (writesThrough) stored = writeThrough(file, offset, data);
    else {
      state.deferredWrites++;
      stored = state.data.write(file, offset, data);
    }
  }
  if (inode.kernelPages?.size && flags !== 0) {
    const extended = (): void => caches.kernel.extended(inode, asked + BigInt(data.length));
    if (stored) stored = stored.then(extended);
    else extended();
  }
  return stored;
}

/** The server clears set-ID bits at the first write. Until then the changed file would run with them. */
function mayClearBits({ inode, bitsKept }: OpenFile, flags: number): boolean {
  return flags !== 0 && (inode.permissions & SET_ID_BITS & ~bitsKept) !== 0;
}

async function writeDirect(
  caches: Caches,
  file: OpenFile,
  offset: bigint,
  data: Buffer,
  sizeBefore: bigint,
): Promise<void> {
  const { state, inode } = file;
  const extending = inode.size > sizeBefore;
  if (extending && state.extendingWrites++ === 0) state.sizeBeforeDirect = sizeBefore;
  // Counted from here, so that no reply takes the size back before the write has gone out.
  inode.freshness.changeBegan();
  const writing = state.data.writeDirect(file, offset, data);
  state.directWrites = (state.directWrites ?? new Set<Promise<void>>()).add(writing);
  const failed = await writing.then(
    () => false,
    () => true,
  );
  inode.freshness.changeEnded(false);
  state.directWrites.delete(writing);
  if (failed) {
    resizeSoon(caches, file);
    await state.resizing.busy;
  } else if (extending)
    state.sizeBeforeDirect = greater(state.sizeBeforeDirect ?? 0n, offset + BigInt(data.length));
  if (extending && --state.extendingWrites === 0) state.sizeBeforeDirect = undefined;
  if (failed) await caches.kernel.directWriteFailed(inode).then(() => writing);
}

async function writeThrough(file: OpenFile, offset: bigint, data: Buffer): Promise<void> {
  const { state } = file;
  const { writeErrors, deferredWrites } = state;
  const { count } = writeErrors;
  const alone = !state.data.unflushed && !file.writeErrors.pending;
  await state.data.write(file, offset, data);
  await state.data.flush();
  // If only its own data was refused, then even a short count tells the program the truth.
  if (writeErrors.count > count && alone && state.deferredWrites === deferredWrites)
    file.writeErrors.acknowledge();
  writeErrors.throwIfAfter(count);
  file.bitsKept = state.inode.permissions & SET_ID_BITS;
}

/** Not every kernel drops the pages that a direct write covers. */
export function outdatedPages(caches: Caches, file: OpenFile | undefined, bypassed: boolean): boolean {
  if (!file) return false;
  if (!bypassed) return file.appendMoved;
  // A direct file can be mapped, and its reads may then have filled pages.
  for (const other of file.state.opens) if (!other.direct || other.reader) return true;
  caches.kernel.outdateForNextOpen(file.inode);
  return false;
}
