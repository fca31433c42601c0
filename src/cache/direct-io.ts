// O_DIRECT: each call goes to the server at once, beside any others, and nothing stays in the cache.
import type { Advice } from '../base/advice.ts';
import { allOf } from '../base/all-of.ts';
import { sliceParts } from '../base/byte-parts.ts';
import { ErrnoError } from '../base/errors.ts';
import type { Deliver } from './cached-file.ts';
import { largestFetch } from './fetch.ts';
import { isUnflushed } from './file-extents.ts';
import type { FileParts } from './resources.ts';
import { bufferAt, heapSpace, type Space } from './segment-pool.ts';
import { commitFor, readFully, writeFully } from './transfer.ts';
import type { WriteBehind } from './write-behind.ts';

const MOST_ATTEMPTS = 8;

export function readDirect<Who>(
  file: FileParts<Who>,
  who: Who,
  offset: bigint,
  length: number,
  advice: Advice,
  deliver: Deliver,
): Promise<void> {
  const read = length > 0 && length <= largestFetch(file) ? readOnePiece : readPieces;
  return read(file, who, offset, length, advice, deliver);
}

/** A database waits for each of these, so it is spared the lists of `readPieces`. */
async function readOnePiece<Who>(
  { resources, io }: FileParts<Who>,
  who: Who,
  offset: bigint,
  length: number,
  advice: Advice,
  deliver: Deliver,
): Promise<void> {
  let space: Space | undefined;
  resources.readBegan();
  try {
    space = resources.pool.take('scratch', length, true) ?? heapSpace(length);
    const into = bufferAt(space);
    const count = await readFully(io, who, offset, into, advice, 'normal');
    deliver(count === length ? [into] : sliceParts([into], 0, count));
  } finally {
    if (space) resources.pool.unpin(space.segment);
    resources.readEnded();
  }
}

async function readPieces<Who>(
  file: FileParts<Who>,
  who: Who,
  offset: bigint,
  length: number,
  advice: Advice,
  deliver: Deliver,
): Promise<void> {
  const { resources, io } = file;
  const size = largestFetch(file);
  const spaces: Space[] = [];
  const parts: Buffer[] = [];
  resources.readBegan();
  try {
    for (let at = 0; at < length; at += size) {
      const count = Math.min(size, length - at);
      const space = resources.pool.take('scratch', count, true) ?? heapSpace(count);
      spaces.push(space);
      parts.push(bufferAt(space));
    }
    // Only now, since a failure to allocate gives back memory that no READ may be filling.
    const reads = parts.map((part, index) =>
      readFully(io, who, offset + BigInt(index * size), part, advice, 'normal'),
    );
    const count = await unbrokenCount(reads, size);
    deliver(count === length ? parts : sliceParts(parts, 0, count));
  } finally {
    for (const space of spaces) resources.pool.unpin(space.segment);
    resources.readEnded();
  }
}

/** The bytes that reads of `size` each brought, up to the end of the first short one. */
async function unbrokenCount(reads: readonly Promise<number>[], size: number): Promise<number> {
  let total = 0;
  for (const count of await allOf(reads)) {
    total += count;
    if (count < size) break;
  }
  return total;
}

/** `data` goes out from where it is, with no copy. */
export async function writeDirect<Who>(
  file: FileParts<Who>,
  behind: WriteBehind<Who>,
  who: Who,
  offset: bigint,
  data: Buffer,
): Promise<void> {
  if (data.length === 0) return;
  const range = { start: offset, end: offset + BigInt(data.length) };
  for (;;) {
    // Older data that is not stable could be sent again, on top of this.
    const cached = file.extents.within(range.start, range.end);
    if (cached.some((extent) => isUnflushed(extent.state))) await behind.flush();
    else if (behind.wire.firstWithin(range.start, range.end)) await behind.wire.change();
    else break;
  }
  behind.wire.insert(range);
  try {
    const size = file.io.writeSize;
    const writes: Promise<void>[] = [];
    for (let at = 0; at < data.length; at += size) {
      writes.push(writeStably(file, who, offset + BigInt(at), data.subarray(at, at + size)));
    }
    await (writes.length === 1 ? writes[0] : allOf(writes));
  } finally {
    file.resources.drops.because('direct_write', () => file.extents.dropClean(range.start, range.end));
    behind.wire.release(range);
  }
}

/** A server must not answer a stable WRITE as unstable, but if one does, its word is taken. */
async function writeStably<Who>(file: FileParts<Who>, who: Who, offset: bigint, data: Buffer): Promise<void> {
  const advice = file.adviceForWrite(offset, offset + BigInt(data.length), true);
  for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
    const verifiers = await writeFully(file.io, who, offset, [data], true, advice, 'normal');
    if (verifiers.length === 0) return;
    if (verifiers.every(await commitFor(file.io, who, verifiers))) return;
  }
  throw new ErrnoError('EIO', 'the server keeps losing written data');
}
