// Requests that open files, move their data and close them.
import { constants } from 'node:fs';
import type { FileSystem } from '../../vfs/file-system.ts';
import {
  COPY_FILE_RANGE_IN,
  CREATE_IN,
  FALLOCATE_IN,
  FLUSH_IN,
  FSYNC_IN,
  LSEEK_IN,
  LSEEK_OUT,
  OPEN_IN,
  READ_IN,
  READ_LOCKOWNER,
  RELEASE_IN,
} from './abi.ts';
import { encodeCount, encodeEntry, encodeOpened } from './encoders.ts';
import type { Invalidations } from './invalidations.ts';
import type { Outgoing } from './message.ts';
import { type FuseHandlers, noBody } from './request.ts';
import type { WriteRequests } from './write-requests.ts';

const SEEK_DATA = 3;
/** The reply counts in 32 bits. */
const LONGEST_COPY = 0xffff_0000n;

function encodeOffset(reply: Outgoing, offset: bigint): void {
  reply.add(LSEEK_OUT.SIZE);
  reply.u64(LSEEK_OUT.offset, offset);
}

/** `mappable` is kept filled with the node of each handle through which mapped pages can be dirtied. */
export function fileHandlers(
  fileSystem: FileSystem,
  kernel: Invalidations,
  writes: WriteRequests,
  mappable: Map<number, number>,
): FuseHandlers {
  const noteOpen = (handle: number, node: number, flags: number): void => {
    if (flags & constants.O_RDWR) mappable.set(handle, node);
  };

  return {
    OPEN(request, body): void {
      const flags = body.u32(OPEN_IN.flags);
      request.endWalk();
      request.answer(
        fileSystem.open(request, request.node, flags),
        (reply, opened) => {
          noteOpen(opened.handle, request.node, flags);
          encodeOpened(reply, opened);
        },
        (opened) => {
          void fileSystem.release(opened.handle);
          // The next open is told to keep the pages, as if this one had dropped them.
          if (!opened.keepCache || flags & constants.O_TRUNC) fileSystem.unheard(request.node);
        },
      );
    },
    CREATE(request, body): void {
      const name = body.name(CREATE_IN.SIZE);
      const flags = body.u32(CREATE_IN.flags);
      request.endWalk();
      request.answer(
        fileSystem.create(
          request,
          request.node,
          name,
          flags,
          body.u32(CREATE_IN.mode),
          body.u32(CREATE_IN.umask),
        ),
        (reply, created) => {
          noteOpen(created.handle, created.node, flags);
          encodeEntry(reply, created);
          encodeOpened(reply, created);
        },
        (created) => {
          void fileSystem.release(created.handle).then(() => fileSystem.forget(created.node, 1));
          void kernel.invalidateName(request.node, name);
          void kernel.invalidateData(created.node);
        },
      );
    },
    READ(request, body): void {
      const reading = fileSystem.read(
        body.id(READ_IN.fh),
        body.u64(READ_IN.offset),
        body.u32(READ_IN.size),
        body.u32(READ_IN.flags),
        (parts) => request.replyData(parts),
      );
      if (!reading) return;
      // Only I/O that bypasses the pages comes with a lock owner.
      if (!(body.u32(READ_IN.read_flags) & READ_LOCKOWNER)) kernel.pageLocks.hold(request.node, reading);
      request.answer(reading, noBody);
    },
    WRITE: (request, body): void => writes.handle(request, body),
    FLUSH(request, body): void {
      request.answer(fileSystem.flush(body.id(FLUSH_IN.fh), body.u64(FLUSH_IN.lock_owner)), noBody);
    },
    FSYNC(request, body): void {
      request.answer(fileSystem.fsync(body.id(FSYNC_IN.fh), request.pid), noBody);
    },
    RELEASE(request, body): void {
      const handle = body.id(RELEASE_IN.fh);
      mappable.delete(handle);
      void fileSystem.release(handle);
      // Nobody waits for this reply, but until it comes it takes a place in the queue of read-ahead.
      request.replyEmpty();
    },
    FALLOCATE(request, body): void {
      const [offset, length] = [body.u64(FALLOCATE_IN.offset), body.u64(FALLOCATE_IN.length)];
      const mode = body.u32(FALLOCATE_IN.mode);
      const call = fileSystem.fallocate(body.id(FALLOCATE_IN.fh), mode, offset, length);
      request.answer(call, noBody, () => fileSystem.unheard(request.node));
    },
    LSEEK(request, body): void {
      const offset = body.i64(LSEEK_IN.offset);
      const what = body.u32(LSEEK_IN.whence) === SEEK_DATA ? 'data' : 'hole';
      if (offset < 0n) request.refuse('ENXIO');
      else request.answer(fileSystem.lseek(body.id(LSEEK_IN.fh), offset, what), encodeOffset);
    },
    COPY_FILE_RANGE(request, body): void {
      const length = body.u64(COPY_FILE_RANGE_IN.len);
      const targetNode = body.id(COPY_FILE_RANGE_IN.nodeid_out);
      const call = fileSystem.copyFileRange(
        body.id(COPY_FILE_RANGE_IN.fh_in),
        body.u64(COPY_FILE_RANGE_IN.off_in),
        body.id(COPY_FILE_RANGE_IN.fh_out),
        body.u64(COPY_FILE_RANGE_IN.off_out),
        length < LONGEST_COPY ? length : LONGEST_COPY,
      );
      request.answer(call, encodeCount, () => fileSystem.unheard(targetNode));
    },
    IOCTL: (request): void => request.refuse('ENOTTY'),
  };
}
