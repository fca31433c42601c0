// I/O advice, passed on to posix_fadvise (draft-eisler-nfsv4-enterprise-apps-01 sections 3 to 5;
// RFC 7862 section 15.5). Each reply holds the hints that the kernel took, and no others.
import { adviceOf, HINTS } from '../../base/advice.ts';
import { IO_ADVISE, IoAdvise, Stable } from '../../protocol/operations/data.ts';
import { IO_ADVICE, READ_WITH_ADVICE, WRITE_WITH_ADVICE } from '../../protocol/operations/drafts.ts';
import { Status } from '../../protocol/status.ts';
import { type Bitmap, bitmapOf, hasBit } from '../../protocol/types.ts';
import { Fadvise, fadvise } from '../../sys/files/file-calls.ts';
import { type Context, type Handler, handler } from '../context.ts';
import type { ExportFile } from '../files/export-file.ts';
import { LIMITS } from '../limits.ts';
import { refuse } from '../refusal.ts';
import { readData, writeData } from './data.ts';
import { admitIo } from './io-admission.ts';

/** What to tell the kernel, by the hint's bit number. */
type Meanings = ReadonlyMap<number, readonly number[]>;

function draftMeanings(meanings: Partial<Record<(typeof HINTS)[number], readonly number[]>>): Meanings {
  return new Map(HINTS.flatMap((hint, bit) => (meanings[hint] ? [[bit, meanings[hint]] as const] : [])));
}

const FOR_A_RANGE = draftMeanings({
  sequential_cache: [Fadvise.SEQUENTIAL],
  sequential_dontcache: [Fadvise.SEQUENTIAL, Fadvise.NOREUSE],
  random: [Fadvise.RANDOM],
  prefetch: [Fadvise.WILLNEED],
  prefetch_opportunistic: [Fadvise.WILLNEED],
  intent_to_write: [Fadvise.DONTNEED],
  recently_used: [Fadvise.WILLNEED],
});

/** Applied to the bytes just moved. The two prefetch hints do not apply to a transfer (section 4.4). */
const AFTER_A_TRANSFER = draftMeanings({
  sequential_cache: [Fadvise.SEQUENTIAL],
  sequential_dontcache: [Fadvise.SEQUENTIAL, Fadvise.DONTNEED],
  random: [Fadvise.RANDOM],
  intent_to_write: [Fadvise.DONTNEED],
  recently_used: [Fadvise.WILLNEED],
});

const STANDARD: Meanings = new Map([
  [IoAdvise.NORMAL, [Fadvise.NORMAL]],
  [IoAdvise.SEQUENTIAL, [Fadvise.SEQUENTIAL]],
  [IoAdvise.RANDOM, [Fadvise.RANDOM]],
  [IoAdvise.WILLNEED, [Fadvise.WILLNEED]],
  [IoAdvise.WILLNEED_OPPORTUNISTIC, [Fadvise.WILLNEED]],
  [IoAdvise.DONTNEED, [Fadvise.DONTNEED]],
  [IoAdvise.NOREUSE, [Fadvise.NOREUSE]],
]);

const PATTERNS = adviceOf('sequential_cache', 'sequential_dontcache', 'random');

/** Two access patterns at once contradict each other, so neither is taken. */
function consistent([word = 0]: Bitmap): Bitmap {
  const patterns = word & PATTERNS;
  return [patterns & (patterns - 1) ? word & ~PATTERNS : word];
}

/** A count of 0 reaches to the end of the file. */
function advise(file: ExportFile, offset: bigint, count: bigint, hints: Bitmap, meanings: Meanings): Bitmap {
  if (offset > LIMITS.fileSize) return [];
  const length = offset + count > LIMITS.fileSize ? 0n : count;
  const taken = [...meanings].filter(
    ([bit, advice]) => hasBit(hints, bit) && advice.every((one) => fadvise(file.reader, offset, length, one)),
  );
  return bitmapOf(taken.map(([bit]) => bit));
}

function afterTransfer(file: ExportFile, offset: bigint, count: number, hints: Bitmap): Bitmap {
  return count === 0 ? [] : advise(file, offset, BigInt(count), consistent(hints), AFTER_A_TRANSFER);
}

/** Yields `file`. */
function ranked({ server, client }: Context, file: ExportFile, [word = 0]: Bitmap): ExportFile {
  if (word & adviceOf('recently_used')) server.delegations.recentlyUsed(client, file);
  return file;
}

export const adviceHandlers: readonly Handler[] = [
  handler(IO_ADVICE, (context, { stateid, offset, count, flags }) =>
    advise(
      ranked(context, admitIo(context, stateid, 'advise'), flags),
      offset,
      count,
      consistent(flags),
      FOR_A_RANGE,
    ),
  ),

  handler(IO_ADVISE, (context, { stateid, offset, count, hints }) =>
    advise(admitIo(context, stateid, 'advise'), offset, count, hints, STANDARD),
  ),

  handler(READ_WITH_ADVICE, (context, { stateid, offset, count, flags }) => {
    const file = ranked(context, admitIo(context, stateid, 'read'), flags);
    const { eof, data } = readData(context, file, offset, count);
    return { eof, flags: afterTransfer(file, offset, data.length, flags), data: [data] };
  }),

  handler(WRITE_WITH_ADVICE, (context, { stateid, offset, stable, flags, data }) => {
    // LAYOUT_SYNC4 is met by FILE_SYNC4 (section 5.4).
    if (stable > Stable.LAYOUT_SYNC) refuse(Status.INVAL);
    const file = ranked(context, admitIo(context, stateid, 'write'), flags);
    const { count, committed } = writeData(context, file, { offset, stable, data: data.flat() });
    return { count: BigInt(count), committed, flags: afterTransfer(file, offset, count, flags) };
  }),
];
