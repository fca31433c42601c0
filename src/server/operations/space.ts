// Holes, reserved space and copies within the server (RFC 7862 sections 15.1 to 15.4, 15.11 and 15.13).
import type { ArgsOf } from '../../protocol/operation.ts';
import { ALLOCATE, CLONE, COPY, Content, DEALLOCATE, SEEK } from '../../protocol/operations/data.ts';
import { Status } from '../../protocol/status.ts';
import { FileType } from '../../protocol/types.ts';
import {
  allocate,
  cloneRange,
  copyRange,
  punchHole,
  readAt,
  seek,
  Whence,
  writeAt,
} from '../../sys/files/file-calls.ts';
import { type Context, type Handler, handler } from '../context.ts';
import type { ExportFile } from '../files/export-file.ts';
import { LIMITS } from '../limits.ts';
import { refuse, unless } from '../refusal.ts';
import { changeData, stableResponse } from './data.ts';
import { admitIo, checkExtent } from './io-admission.ts';

/** A longer COPY is answered short, so that no call outlasts the client's timeout. */
const LONGEST_COPY = 256n * 1024n * 1024n;

function spaceHandler(operation: typeof ALLOCATE, change: typeof allocate): Handler {
  return handler(operation, (context, { stateid, offset, length }) => {
    const file = admitIo(context, stateid, 'write');
    if (length === 0n) refuse(Status.INVAL);
    checkExtent(offset, length);
    changeData(context, file, (descriptor) => change(descriptor, offset, length));
    context.unsynced.add(file);
  });
}

/** The source is the saved file handle, and a count of 0 reaches to its end. */
function admitCopy(
  context: Context,
  args: ArgsOf<typeof CLONE>,
): { from: ExportFile; to: ExportFile; count: bigint } {
  const { sourceOffset, targetOffset } = args;
  if (context.savedFile.type !== FileType.REG || context.file.type !== FileType.REG)
    refuse(Status.WRONG_TYPE);
  const from = admitIo(context, args.sourceStateid, 'read', context.saved);
  const to = admitIo(context, args.targetStateid, 'write');
  const { size } = from.stat();
  if (sourceOffset + args.count > size) refuse(Status.INVAL);
  const count = args.count || size - sourceOffset;
  checkExtent(targetOffset, count);
  if (from === to && sourceOffset < targetOffset + count && targetOffset < sourceOffset + count)
    refuse(Status.INVAL);
  return { from, to, count };
}

export const spaceHandlers: readonly Handler[] = [
  spaceHandler(ALLOCATE, allocate),
  spaceHandler(DEALLOCATE, punchHole),

  handler(SEEK, (context, { stateid, offset, what }) => {
    if (what !== Content.DATA && what !== Content.HOLE) refuse(Status.UNION_NOTSUPP);
    const file = admitIo(context, stateid, 'advise');
    const { size } = file.stat();
    if (offset >= size) refuse(Status.NXIO);
    const whence = what === Content.DATA ? Whence.DATA : Whence.HOLE;
    const found = unless([Status.NXIO], () => seek(file.reader, offset, whence)) ?? size;
    return { eof: found >= size, offset: found };
  }),

  handler(CLONE, (context, args) => {
    const { from, to, count } = admitCopy(context, args);
    const source = { descriptor: from.reader, offset: args.sourceOffset };
    changeData(context, to, (descriptor) =>
      cloneRange(source, { descriptor, offset: args.targetOffset }, count),
    );
    context.unsynced.add(to);
  }),

  handler(COPY, async (context, args) => {
    if (args.sourceServers.length > 0) refuse(Status.NOTSUPP);
    const { from, to, count } = admitCopy(context, args);
    let done = 0n;
    for (let copied = -1; copied !== 0 && done < count && done < LONGEST_COPY; done += BigInt(copied)) {
      const length = Math.min(Number(count - done), LIMITS.transfer);
      const source = { descriptor: from.reader, offset: args.sourceOffset + done };
      changeData(context, to, (descriptor) => {
        const target = { descriptor, offset: args.targetOffset + done };
        copied = unless([Status.XDEV, Status.NOTSUPP], () => copyRange(source, target, length)) ?? -1;
        if (copied >= 0) return;
        const piece = Buffer.allocUnsafe(length);
        copied = readAt(source.descriptor, piece, source.offset);
        writeAt(descriptor, piece.subarray(0, copied), target.offset);
      });
      await context.pause();
    }
    context.work.bytesWritten += Number(done);
    context.unsynced.add(to);
    return { response: stableResponse(context, done), consecutive: true, synchronous: true };
  }),
];
