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
/** Of a scan, the kernel asks only for the pages that it lacks. So a stream may skip this much at a time. */
const LONGEST_SKIP = 256 * 1024;
const SKIPPING_AFTER_READS = 8;
const SKIPPED_PER_BYTE_READ = 16;
/** A longer run is a scan, whatever the advice says. */
const LONGEST_SHORT_RUN = 256 * 1024;
const RUNS_KEPT = 4;

export class Stream {
  start = 0n;
  next = 0n;
  /** How far read-ahead has been started. */
  ahead = 0n;
  reads = 0;
  bytes = 0;
  /** Whether its last read left bytes out. */
  skipped = false;

  /** Whether it has shown enough order to be read ahead of. */
  get steady(): boolean {
    if (!this.skipped) return this.reads >= 2;
    return (
      this.reads >= SKIPPING_AFTER_READS &&
      Number(this.next - this.start) <= SKIPPED_PER_BYTE_READ * this.bytes
    );
  }

  get long(): boolean {
    return this.bytes > LONGEST_SHORT_RUN && this.steady;
  }
}

export class ReadPattern {
  /** What the reads so far amount to; 0 until that is plain. */
  inferred: Advice = 0;
  /** The one read last comes first. */
  private readonly streams: Stream[] = [];
  private strays = 0;
  /** The bytes of the last few runs; 0 for a lone read or a scan. */
  private readonly runs: number[] = Array(RUNS_KEPT).fill(0);

  /** Whether the reads still look like one stream, or like a few of which this is one. */
  mayBeStream(stream: Stream): boolean {
    return this.strays <= (stream.steady ? MOST_STREAMS : 1);
  }

  /** How far each of the last few runs got, as when records of one size are read in pieces. */
  get usualRun(): number {
    return Math.min(...this.runs);
  }

  /** Yields the stream that a read continues or begins. */
  note(start: bigint, end: bigint): Stream {
    const length = Number(end - start);
    const { streams } = this;
    let index = streams.findIndex((stream) => continues(stream, start, length));
    const jumped = index < 0;
    if (jumped) index = streams.findIndex(({ next }) => start > next && start - next <= LONGEST_SKIP);
    const stray = index < 0;
    if (stray) {
      const last = streams[0];
      const short = last && last.reads >= 2 && !last.skipped && !last.long;
      this.runs[this.strays % RUNS_KEPT] = short ? last.bytes : 0;
      index = streams.length < MOST_STREAMS ? streams.push(new Stream()) - 1 : MOST_STREAMS - 1;
    }
    const stream = streams[index] as Stream;
    for (; index > 0; index--) streams[index] = streams[index - 1] as Stream;
    streams[0] = stream;
    if (stray) {
      stream.start = start;
      stream.reads = 0;
      stream.bytes = 0;
      stream.ahead = end;
      if (++this.strays >= RANDOM_AFTER_READS) this.inferred = RANDOM;
    }
    if (stray || end > stream.next) stream.next = end;
    stream.skipped = jumped && !stray;
    stream.reads++;
    stream.bytes += length;
    if (stream.bytes >= SEQUENTIAL_AFTER_BYTES && stream.steady) {
      this.strays = 0;
      this.inferred = SEQUENTIAL_CACHE;
    }
    return stream;
  }
}

function continues(stream: Stream, start: bigint, length: number): boolean {
  if (start === stream.next) return true;
  if (stream.bytes < DISORDER_AFTER_BYTES || !stream.steady) return false;
  // Reading the same bytes over and over is no stream.
  const distance = Number(start - stream.next);
  return distance !== -length && Math.abs(distance) <= DISORDER_REQUESTS * length;
}
