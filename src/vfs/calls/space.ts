// fallocate, SEEK_DATA and SEEK_HOLE, and copy_file_range: changes to data that bypass the cache.
import { ErrnoError } from '../../base/errors.ts';
import { changeSpace, copyOnServer, seek } from '../../client/data/space-calls.ts';
import type { Attributes } from '../../protocol/attributes.ts';
import { ALLOCATE, CLONE, COPY, DEALLOCATE, SEEK } from '../../protocol/operations/data.ts';
import type { Caches } from '../attributes/caches.ts';
import { revalidate } from '../attributes/revalidate.ts';
import { noticingStale } from '../attributes/trust.ts';
import { flushAndResize } from '../data/refused-data.ts';
import { changeFile } from '../data/server-io.ts';
import { beforeChangeOnServer } from '../data/striping.ts';
import type { OpenFile } from '../inodes/inode.ts';
import { THEN_ATTRIBUTES } from '../server/common-requests.ts';
import { settleOwedTimes } from './set-attributes.ts';

const KEEP_SIZE = 0x01;
const PUNCH_HOLE = 0x02;
const ZERO_RANGE = 0x10;
/** Such a file came with its OPEN and leaves in one WRITE, which is fewer calls than a copy on the server. */
const SMALL_COPY = 128n * 1024n;

/** By fallocate's mode. As with the kernel's client, no space can be reserved past the end of a file. */
const SPACE_CHANGES = new Map<number, readonly (typeof ALLOCATE)[]>([
  [0, [ALLOCATE]],
  [PUNCH_HOLE | KEEP_SIZE, [DEALLOCATE]],
  [ZERO_RANGE, [DEALLOCATE, ALLOCATE]],
]);

/**
 * Has the server change a range by itself. Earlier writes land first and later ones wait. Afterwards
 * the daemon has nothing cached of the range; after a success, the kernel's pages are the caller's to drop.
 */
export async function changeOnServer<T>(
  caches: Caches,
  { state, inode, credential }: OpenFile,
  offset: bigint,
  length: bigint,
  change: () => Promise<T>,
  attributesOf: (result: T) => Attributes | undefined = () => undefined,
): Promise<T> {
  inode.volume.checkSize(offset + length);
  await settleOwedTimes(caches, state);
  const changing = state.resizing.run(async () => {
    await flushAndResize(caches, state);
    if (inode.server.layouts) await beforeChangeOnServer(inode);
    let attributes: Attributes | undefined;
    try {
      const result = await noticingStale(caches, inode, changeFile(caches, inode, change, attributesOf));
      attributes = attributesOf(result);
      return result;
    } finally {
      caches.data.drops.because('truncate_or_allocate', () => state.data.invalidate(offset, length));
      // An append goes by the size, so that must be right before the next write goes ahead.
      if (!attributes || attributes.size !== inode.size) {
        inode.freshness.expire();
        await revalidate(caches, inode, credential).catch(() => {});
      }
      if (inode.size > offset + length && caches.kernel.sizeMayBeShort(inode))
        caches.kernel.outdatePages(inode);
    }
  });
  try {
    return await changing;
  } catch (error) {
    // Part of the change may have been made, and the kernel drops its pages only after a success.
    await caches.kernel.writeBack(inode, 'failed fallocate or copy', offset, length);
    throw error;
  }
}

export async function fallocate(
  caches: Caches,
  file: OpenFile,
  mode: number,
  offset: bigint,
  length: bigint,
): Promise<void> {
  const { dataCalls } = file.inode.volume;
  const changes = SPACE_CHANGES.get(mode);
  if (!changes || changes.some((change) => dataCalls.capabilities.known(change) === false))
    throw new ErrnoError('ENOTSUP');
  caches.kernel.used(file);
  const witness = caches.inodes.journal?.witness(file.inode);
  const change = async (): Promise<Attributes | undefined> => {
    if (witness?.ran) return undefined;
    const after = await changeSpace(dataCalls, changes, { file, offset }, length, [THEN_ATTRIBUTES], {
      witness,
    });
    if (!after) throw new ErrnoError('ENOTSUP');
    return after[0] as Attributes | undefined;
  };
  await changeOnServer(caches, file, offset, length, change, (attributes) => attributes);
  if (!(mode & KEEP_SIZE)) caches.kernel.extended(file.inode, offset + length);
}

export async function lseek(
  caches: Caches,
  file: OpenFile,
  offset: bigint,
  what: 'data' | 'hole',
): Promise<bigint> {
  const { state, inode } = file;
  if (inode.volume.dataCalls.capabilities.known(SEEK) !== false) {
    // To the server, data that we have not sent is a hole. That goes for the kernel's mapped pages too.
    await caches.kernel.collectMappedStores(inode, 'lseek');
    await state.data.flush();
    const found = await noticingStale(caches, inode, seek(inode.volume.dataCalls, { file, offset }, what));
    if (found?.eof && what === 'data') throw new ErrnoError('ENXIO');
    if (found && !found.eof && found.offset >= offset) return found.offset;
  }
  // All that is left is data, and the end of the file counts as a hole.
  if (offset >= inode.size) throw new ErrnoError('ENXIO');
  return what === 'data' ? offset : inode.size;
}

/** ENOTSUP makes the kernel copy by reading and writing. */
export async function copyFileRange(
  caches: Caches,
  source: OpenFile,
  sourceOffset: bigint,
  target: OpenFile,
  targetOffset: bigint,
  length: bigint,
): Promise<number> {
  const { dataCalls } = target.inode.volume;
  const left = source.inode.size - sourceOffset;
  const count = length < left ? length : left;
  // One call has one credential, and COPY takes two different files (RFC 7862 section 15.2.3).
  const possible = source.credential.key === target.credential.key && source.inode !== target.inode;
  const offered = [CLONE, COPY].some((operation) => dataCalls.capabilities.known(operation) !== false);
  const worthIt = count > 0n && source.inode.size > SMALL_COPY;
  if (!possible || !offered || !worthIt) throw new ErrnoError('ENOTSUP');
  caches.kernel.used(target);
  await source.state.data.flush();
  target.writeErrors.reportToWrite();
  const from = { file: source, offset: sourceOffset };
  const to = { file: target, offset: targetOffset };
  const copied = await changeOnServer(caches, target, targetOffset, count, () =>
    copyOnServer(dataCalls, from, to, count),
  );
  if (copied === undefined) throw new ErrnoError('ENOTSUP');
  if (copied > 0) caches.kernel.extended(target.inode, targetOffset + BigInt(copied));
  return Number(copied);
}
