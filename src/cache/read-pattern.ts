// Tells streams from random reads, for one open file.
import type { Advice } from '../base/advice.ts';
import { RANDOM, SEQUENTIAL_CACHE } from './advice-map.ts';

/** Threads that share a descriptor each have a stream of their own. */
const MOST_STREAMS = 4;
const SEQUENTIAL_AFTER_BYTES = 4 << 20;
const RANDOM_AFTER_READS = 16;
/** The kernel's read-ahead comes a few requests out of order. */
const DISORDER_REQUESTS = 4;
const DISORDER_AFTER_BYTES = 64 * 1024;

export class Stream {
  next = 0n;
  /** How far read-ahead has been started. */
  ahead = 0n;
  reads = 0;
  bytes = 0;
}

export class ReadPattern {
  /** What the reads so far amount to; 0 until that is plain. */
  inferred: Advice = 0;
  /** The one read last comes first. */
  private readonly streams: Stream[] = [];
  private strays = 0;

  /** Yields the stream that a read continues or begins. */
  note(start: bigint, end: bigint): Stream {
    const length = Number(end - start);
    const { streams } = this;
    let index = streams.findIndex((stream) => continues(stream, start, length));
    const stray = index < 0;
    if (stray) index = streams.length < MOST_STREAMS ? streams.push(new Stream()) - 1 : MOST_STREAMS - 1;
    const stream = streams[index] as Stream;
    for (; index > 0; index--) streams[index] = streams[index - 1] as Stream;
    streams[0] = stream;
    if (stray) {
      stream.reads = 0;
      stream.bytes = 0;
      stream.ahead = end;
      if (++this.strays >= RANDOM_AFTER_READS) this.inferred = RANDOM;
    }
    if (stray || end > stream.next) stream.next = end;
    stream.reads++;
    stream.bytes += length;
    if (stream.bytes >= SEQUENTIAL_AFTER_BYTES && !stray) {
      this.strays = 0;
      this.inferred = SEQUENTIAL_CACHE;
    }
    return stream;
  }
}

function continues(stream: Stream, start: bigint, length: number): boolean {
  if (start === stream.next) return true;
  if (stream.reads < 2 || stream.bytes < DISORDER_AFTER_BYTES) return false;
  // Reading the same bytes over and over is no stream.
  const distance = Number(start - stream.next);
  return distance !== -length && Math.abs(distance) <= DISORDER_REQUESTS * length;
}
