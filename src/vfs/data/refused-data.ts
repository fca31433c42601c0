// Takes data that the server refused out of the file's size, so that the next append leaves no gap.
import { ErrnoError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import { greater, NO_END, type Range } from '../../cache/range-map.ts';
import { PUTFH, SETATTR } from '../../protocol/operations/names.ts';
import { applyOwnChange, expire, revalidate } from '../attributes/attribute-cache.ts';
import { inBackground, type Mount, stamp } from '../calls/mount.ts';
import type { FileState } from '../file-state.ts';
import { dropData } from '../kernel/kernel-cache.ts';
import { THEN_ATTRIBUTES } from '../server/common-requests.ts';
import type { OpenFile } from '../state/open-request.ts';

/** A refusal that the size does not show yet. */
export interface Refusal {
  readonly writer: OpenFile;
  /** The first range of appended data that was refused, if any. */
  gap: Range | undefined;
}

/** For data that write(2) had accepted. */
export function noteRefusal(mount: Mount, writer: OpenFile, range: Range, error: unknown): void {
  const { state, inode } = writer;
  const failure = error instanceof ErrnoError ? error : new ErrnoError('EIO', messageOf(error));
  if (!state.refusal) mount.log.error(`could not write ${inode.path}: ${failure.message}`);
  state.writeErrors.add(failure);
  const refusal = resizeSoon(mount, writer);
  const start = greater(range.start, state.appendedFrom);
  if (start < range.end && start < (refusal.gap?.start ?? NO_END)) refusal.gap = { start, end: range.end };
}

/** Writes wait meanwhile, since an append goes by the size. */
export function resizeSoon(mount: Mount, writer: OpenFile): Refusal {
  const { state, inode } = writer;
  dropData(mount, inode);
  if (state.refusal) return state.refusal;
  state.refusal = { writer, gap: undefined };
  // Not at once: the cache is in the middle of the failed WRITE.
  const resize = state.reshaping.run(() => Promise.resolve().then(() => flushAndResize(mount, state)));
  void inBackground(mount, `find the size of ${inode.path}`, resize);
  return state.refusal;
}

/** Flushes, and leaves the size without what was refused. Call it while holding `state.reshaping`. */
export async function flushAndResize(mount: Mount, state: FileState): Promise<void> {
  await state.data.flush();
  const { refusal, inode } = state;
  if (!refusal) return;
  try {
    await Promise.allSettled(state.directWrites ?? []);
    expire(mount, inode);
    await revalidate(mount, inode, refusal.writer.credential);
    // WRITEs run in any order, so one behind the gap may have worked. Past our own end, the data is another client's.
    if (refusal.gap && inode.size > refusal.gap.end && inode.size <= state.writtenEnd)
      await cutAt(mount, refusal.writer, refusal.gap.start);
  } catch (error) {
    // The writers hear of the refusal anyway, and the next append asks for the size again.
    expire(mount, inode);
    mount.log.warning(`could not take refused data out of the size of ${inode.path}: ${messageOf(error)}`);
  } finally {
    state.refusal = undefined;
    dropData(mount, inode);
  }
}

async function cutAt(mount: Mount, writer: OpenFile, size: bigint): Promise<void> {
  const sent = stamp(mount);
  const [, , attributes] = await mount.client.send(writer.credential, () => [
    PUTFH(writer.fileHandle),
    SETATTR({ stateid: writer.stateid(true), attributes: { size } }),
    THEN_ATTRIBUTES,
  ]);
  applyOwnChange(mount, writer.inode, attributes, sent);
}
