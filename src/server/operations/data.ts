// READ, WRITE and COMMIT (RFC 8881 sections 18.22, 18.32 and 18.3).
import type { ResultOf } from '../../protocol/operation.ts';
import { COMMIT, READ, Stable, WRITE, type WRITE_SAME } from '../../protocol/operations/data.ts';
import { Status } from '../../protocol/status.ts';
import { MAX_UINT64 } from '../../protocol/types.ts';
import { readAt, writeAt } from '../../sys/files/file-calls.ts';
import { totalLength } from '../../xdr/writer.ts';
import { type Context, type Handler, handler } from '../context.ts';
import type { ExportFile } from '../files/export-file.ts';
import { dropPrivileges } from '../files/write-attributes.ts';
import { LIMITS } from '../limits.ts';
import { refuse } from '../refusal.ts';
import { admitIo, checkExtent } from './io-admission.ts';

/** More than the rest of any result that carries data. */
const READ_FRAME = 40;

export function readData(
  context: Context,
  file: ExportFile,
  offset: bigint,
  count: bigint,
): { eof: boolean; data: Buffer } {
  const { size } = file.stat();
  if (offset >= size) return { eof: true, data: Buffer.alloc(0) };
  const length = Math.min(Number(count), Number(size - offset), LIMITS.transfer, context.room - READ_FRAME);
  if (length <= 0 && count > 0n) refuse(Status.REP_TOO_BIG);
  const buffer = Buffer.allocUnsafe(Math.max(length, 0));
  const done = readAt(file.reader, buffer, offset);
  context.work.bytesRead += done;
  return { eof: done < length || offset + BigInt(done) >= size, data: buffer.subarray(0, done) };
}

/** Runs a change to a file's data. It is unstable until the file is synced. */
export function changeData(
  { server, caller }: Context,
  file: ExportFile,
  change: (descriptor: number) => void,
): void {
  server.changes.during(file, () => {
    dropPrivileges(caller, file);
    change(file.writer);
  });
}

export function writeData(
  context: Context,
  file: ExportFile,
  { offset, stable, data }: { offset: bigint; stable: number; data: readonly Buffer[] },
): { count: number; committed: number } {
  const count = totalLength(data);
  checkExtent(offset, BigInt(count));
  if (count > 0) {
    changeData(context, file, (descriptor) => {
      let at = offset;
      for (const part of data) {
        writeAt(descriptor, part, at);
        at += BigInt(part.length);
      }
    });
  }
  context.work.bytesWritten += count;
  if (stable === Stable.UNSTABLE) return { count, committed: Stable.UNSTABLE };
  context.unsynced.add(file);
  return { count, committed: Stable.FILE_SYNC };
}

export function stableResponse({ server }: Context, count: bigint): ResultOf<typeof WRITE_SAME> {
  return { callbackId: undefined, count, committed: Stable.FILE_SYNC, verifier: server.writeVerifier };
}

export const dataHandlers: readonly Handler[] = [
  handler(READ, (context, { stateid, offset, count }) =>
    readData(context, admitIo(context, stateid, 'read'), offset, BigInt(count)),
  ),

  handler(WRITE, (context, args) => {
    if (args.stable > Stable.FILE_SYNC) refuse(Status.INVAL);
    const written = writeData(context, admitIo(context, args.stateid, 'write'), args);
    return { ...written, verifier: context.server.writeVerifier };
  }),

  handler(COMMIT, async (context, { offset, count }) => {
    context.unsynced.add(context.file.requireRegular());
    if (offset + BigInt(count) > MAX_UINT64) refuse(Status.INVAL);
    await context.sync();
    return context.server.writeVerifier;
  }),
];
