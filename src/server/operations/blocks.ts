// INITIALIZE (draft-eisler-nfsv4-enterprise-apps-01 section 2) and WRITE_SAME (RFC 7862 section 15.12).
import { statfsSync } from 'node:fs';
import type { ArgsOf } from '../../protocol/operation.ts';
import { Stable, WRITE_SAME } from '../../protocol/operations/data.ts';
import { INITIALIZE } from '../../protocol/operations/drafts.ts';
import { Status } from '../../protocol/status.ts';
import { MAX_UINT64 } from '../../protocol/types.ts';
import { punchHole, truncateTo, writeAt } from '../../sys/files/file-calls.ts';
import { type Context, type Handler, handler } from '../context.ts';
import type { ExportFile } from '../files/export-file.ts';
import { LIMITS } from '../limits.ts';
import { refuse, unless } from '../refusal.ts';
import { changeData, stableResponse } from './data.ts';
import { admitIo } from './io-admission.ts';

/** `reloffBlocknum` is MAX_UINT64 for no number. */
type Blocks = ArgsOf<typeof INITIALIZE>;

/** Something that every block holds, at one place. */
interface BlockField {
  readonly at: bigint;
  readonly length: bigint;
  bytes(block: bigint): Buffer;
}

const PIECE = BigInt(LIMITS.transfer);

function fieldsOf(blocks: Blocks, writeNumber: (into: Buffer, block: bigint) => void): BlockField[] {
  const { offset, blockSize, blockCount, pattern, reloffPattern, reloffBlocknum } = blocks;
  const fields: BlockField[] = [];
  const number = Buffer.alloc(8);
  const numberOf = (block: bigint): Buffer => {
    writeNumber(number, block);
    return number;
  };
  if (pattern.length > 0)
    fields.push({ at: reloffPattern, length: BigInt(pattern.length), bytes: () => pattern });
  if (reloffBlocknum !== MAX_UINT64) fields.push({ at: reloffBlocknum, length: 8n, bytes: numberOf });
  const [a, b] = fields;
  const overlap = a && b && a.at < b.at + b.length && b.at < a.at + a.length;
  if (overlap || blockSize === 0n || fields.some(({ at, length }) => at + length > blockSize))
    refuse(Status.INVAL);
  if (offset + blockSize * blockCount > LIMITS.fileSize) refuse(Status.INVAL);
  return fields;
}

/** The bytes from `start` to `end`, counted from the first block. */
function render(blockSize: bigint, fields: readonly BlockField[], start: bigint, end: bigint): Buffer {
  const piece = Buffer.alloc(Number(end - start));
  for (let block = start / blockSize; block * blockSize < end; block++) {
    for (const { at, length, bytes } of fields) {
      const position = block * blockSize + at - start;
      if (position + length <= 0n || position >= piece.length) continue;
      bytes(block).copy(piece, Math.max(Number(position), 0), Math.max(Number(-position), 0));
    }
  }
  return piece;
}

async function fill(
  context: Context,
  file: ExportFile,
  blocks: Blocks,
  fields: readonly BlockField[],
): Promise<bigint> {
  const { offset, blockSize, blockCount } = blocks;
  const length = blockSize * blockCount;
  if (length === 0n) return length;
  const punched =
    fields.length === 0 &&
    unless([Status.NOTSUPP], () => {
      changeData(context, file, (descriptor) => {
        if (file.stat().size < offset + length) truncateTo(descriptor, offset + length);
        punchHole(descriptor, offset, length);
      });
      return true;
    });
  if (!punched) {
    // A few bytes of request must not fill the disk on their way to failing.
    const { bavail, bsize } = statfsSync(file.path, { bigint: true });
    if (length > bavail * bsize + file.stat().blocks * 512n) refuse(Status.NOSPC);
    for (let start = 0n; start < length; start += PIECE) {
      const piece = render(blockSize, fields, start, start + PIECE < length ? start + PIECE : length);
      changeData(context, file, (descriptor) => writeAt(descriptor, piece, offset + start));
      context.work.bytesWritten += piece.length;
      await context.pause();
    }
  }
  context.unsynced.add(file);
  return length;
}

export const blockHandlers: readonly Handler[] = [
  handler(INITIALIZE, async (context, args) => {
    const fields = fieldsOf(args, (number, block) => number.writeBigUInt64LE(block));
    await fill(context, admitIo(context, args.stateid, 'write'), args, fields);
  }),

  handler(WRITE_SAME, async (context, args) => {
    if (args.stable > Stable.FILE_SYNC) refuse(Status.INVAL);
    // The block number of an application data block is an XDR hyper (RFC 7862 section 8.2).
    const fields = fieldsOf(args, (number, block) => number.writeBigUInt64BE(BigInt(args.blockNum) + block));
    const count = await fill(context, admitIo(context, args.stateid, 'write'), args, fields);
    return stableResponse(context, count);
  }),
];
