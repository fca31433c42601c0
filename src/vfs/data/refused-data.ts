// Takes data that the server refused out of the file's size, so that the next append leaves no gap.
import { ErrnoError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import type { FileIo } from '../../cache/cached-file.ts';
import { greater, NO_END, type Range } from '../../cache/range-map.ts';
import { wasLogged } from '../../client/calls/failure-log.ts';
import type { IoTarget } from '../../client/data/data-calls.ts';
import { PUTFH, SETATTR } from '../../protocol/operations/names.ts';
import { applyOwnChange } from '../attributes/attribute-cache.ts';
import type { Caches } from '../attributes/caches.ts';
import { revalidate } from '../attributes/revalidate.ts';
import { dropData } from '../attributes/trust.ts';
import { stamp } from '../inodes/freshness.ts';
import type { FileState, OpenFile, Refusal } from '../inodes/inode.ts';
import { THEN_ATTRIBUTES } from '../server/common-requests.ts';
import { beforeChangeOnServer } from './striping.ts';

/** For data that write(2) had accepted. */
export function noteRefusal(caches: Caches, writer: OpenFile, range: Range, error: unknown): void {
  const { state, inode } = writer;
  const failure = error instanceof ErrnoError ? error : new ErrnoError('EIO', messageOf(error));
  if (!state.refusal && !wasLogged(failure))
    caches.log.error(`could not write ${inode.path}: ${failure.message}`);
  state.writeErrors.add(failure);
  state.journal?.state(state);
  const refusal = resizeSoon(caches, writer);
  const start = greater(range.start, state.appendedFrom);
  if (start < range.end && start < (refusal.gap?.start ?? NO_END)) refusal.gap = { start, end: range.end };
}

/** Writes wait meanwhile, since an append goes by the size. */
export function resizeSoon(caches: Caches, writer: OpenFile): Refusal {
  const { state, inode } = writer;
  dropData(caches, inode, 'refused_write');
  if (state.refusal) return state.refusal;
  state.refusal = { writer, gap: undefined };
  // Not at once: the cache is in the middle of the failed WRITE.
  const resize = state.resizing.run(() => Promise.resolve().then(() => flushAndResize(caches, state)));
  void inode.server.tasks.run(`find the size of ${inode.path}`, resize);
  return state.refusal;
}

/** Flushes, and leaves the size without what was refused. Call it while holding `state.resizing`. */
export async function flushAndResize(
  caches: Caches,
  state: FileState,
  through?: FileIo<IoTarget>,
): Promise<void> {
  await state.data.flush(through);
  const { refusal, inode } = state;
  if (!refusal) return;
  try {
    await Promise.allSettled(state.directWrites ?? []);
    inode.freshness.expire();
    await revalidate(caches, inode, refusal.writer.credential);
    // WRITEs run in any order, so one behind the gap may have worked. Past our own end, the data is another client's.
    if (refusal.gap && inode.size > refusal.gap.end && inode.size <= state.writtenEnd)
      await cutAt(caches, refusal.writer, refusal.gap.start);
  } catch (error) {
    // The writers hear of the refusal anyway, and the next append asks for the size again.
    inode.freshness.expire();
    caches.log.warning(`could not take refused data out of the size of ${inode.path}: ${messageOf(error)}`);
  } finally {
    state.refusal = undefined;
    dropData(caches, inode, 'refused_write');
  }
}

async function cutAt(caches: Caches, writer: OpenFile, size: bigint): Promise<void> {
  await beforeChangeOnServer(writer.inode);
  const sent = stamp(caches.clock);
  const [, , attributes] = await writer.inode.server.client.send(writer.credential, () => [
    PUTFH(writer.fileHandle),
    SETATTR({ stateid: writer.stateid(true), attributes: { size } }),
    THEN_ATTRIBUTES,
  ]);
  applyOwnChange(caches, writer.inode, attributes, sent);
}
