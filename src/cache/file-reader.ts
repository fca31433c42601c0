// Buffered reads of one open file, and the read-ahead that they set off.
import type { Advice } from '../base/advice.ts';
import { sliceParts } from '../base/byte-parts.ts';
import {
  ANY_PREFETCH,
  ANY_SEQUENTIAL,
  DONTCACHE,
  INTENT_TO_WRITE,
  RANDOM,
  RECENTLY_USED,
  SEQUENTIAL_CACHE,
} from './advice-map.ts';
import type { Deliver, Reader } from './cached-file.ts';
import { type Ahead, fetchInto, largestFetch, stepAhead, useFor } from './fetch.ts';
import { carried } from './file-advice.ts';
import type { Extent, Loading } from './file-extents.ts';
import { prefetch } from './prefetch.ts';
import { greater, lesser, NO_END, type Range } from './range-map.ts';
import { ReadPattern, type Stream } from './read-pattern.ts';
import type { FileParts } from './resources.ts';
import { bufferAt, heapSpace, Rank, type Segment } from './segment-pool.ts';

const PAGE = 4096;
const SMALL_WINDOW = 128 * 1024;
const ADVISED_WINDOW = 8 << 20;
/** The window is this many times what the stream has read, so a chance pair of neighbours costs little. */
const RAMP = 4;
const SCAN_AFTER_BYTES = 4 << 20;
const HOT_AFTER_HITS = 64;
const HOT_NOTICE_MILLISECONDS = 30_000;

export class FileReader<Who> implements Reader {
  private readonly file: FileParts<Who>;
  private readonly who: Who;
  private readonly pattern: ReadPattern = new ReadPattern();
  private told: Advice = 0;
  private hot = { start: NO_END, end: 0n, hits: 0, quietUntil: 0 };
  private closed = false;
  private busy = 0;
  private whenIdle: (() => void)[] | undefined;

  constructor(file: FileParts<Who>, who: Who) {
    this.file = file;
    this.who = who;
  }

  read(offset: bigint, length: number, deliver: Deliver): Promise<void> | undefined {
    const { io, resources } = this.file;
    const end = lesser(offset + BigInt(length), io.size());
    if (end <= offset) {
      deliver([]);
      return undefined;
    }
    resources.counters.requestedBytes += Number(end - offset);
    const stream = this.pattern.note(offset, end);
    const advice = this.file.advice.standingAt(offset);
    const found = this.lookUp(offset, end);
    if (advice & RANDOM) this.file.randomHits += found === undefined ? -1 : 1;
    if (found === undefined) {
      const waiting = this.readSlowly(offset, end, deliver, true);
      this.readAhead(stream, advice);
      this.tellPattern(advice);
      return waiting;
    }
    resources.counters.hits++;
    const again = found.every((extent) => extent.unread === 0 && extent.state.kind === 'clean');
    deliver(found.map((extent) => extent.bytes(greater(extent.start, offset), lesser(extent.end, end))));
    for (const extent of found) this.markRead(extent, offset, end, advice);
    if (again && !(advice & (DONTCACHE | INTENT_TO_WRITE))) this.noteHot(offset, end);
    this.readAhead(stream, advice);
    if (!again) this.tellPattern(advice);
    return undefined;
  }

  /** Prefetches for as long as this file is open. */
  prefetch(range: Range, urgency: 'bulk' | 'idle'): void {
    this.busy++;
    void prefetch(this.file, this.who, [range], urgency, () => !this.closed).then(this.leave);
  }

  close(): Promise<void> {
    this.closed = true;
    if (this.busy === 0) return Promise.resolve();
    return new Promise((resolve) => {
      this.whenIdle = [...(this.whenIdle ?? []), resolve];
    });
  }

  private readonly leave = (): void => {
    if (--this.busy > 0 || this.whenIdle === undefined) return;
    for (const resolve of this.whenIdle.splice(0)) resolve();
  };

  /** The extents of a range, if all of it is there. */
  private lookUp(start: bigint, end: bigint): Extent[] | undefined {
    const found: Extent[] = [];
    for (let at = start; at < end; ) {
      const extent = this.file.extents.from(at);
      if (extent === undefined || extent.start > at || extent.state.kind === 'loading') return undefined;
      found.push(extent);
      at = extent.end;
    }
    return found;
  }

  private async readSlowly(start: bigint, end: bigint, deliver: Deliver, mayShare: boolean): Promise<void> {
    this.busy++;
    try {
      await this.file.resources.whenReadFits(Number(end - start), () =>
        this.gather(start, end, deliver, mayShare),
      );
    } finally {
      this.leave();
    }
  }

  /** Pins the memory of the whole range at once, so that nothing that happens while it waits can undo it. */
  private async gather(start: bigint, end: bigint, deliver: Deliver, mayShare: boolean): Promise<void> {
    const { file } = this;
    const { pool, counters } = file.resources;
    const advice = file.advice.standingAt(start);
    const parts: Buffer[] = [];
    const pinned: Segment[] = [];
    const own: Loading[] = [];
    const shared: Loading[] = [];
    try {
      for (let at = start; at < end; ) {
        const extent = file.extents.from(at);
        if (extent === undefined || extent.start > at) {
          const length = Math.min(Number(lesser(extent?.start ?? end, end) - at), largestFetch(file));
          const use = advice & DONTCACHE ? 'scratch' : useFor(advice, 'read');
          const space = pool.take(use, length, true) ?? heapSpace(length);
          pool.pin(space.segment);
          pinned.push(space.segment);
          parts.push(bufferAt(space));
          own.push(fetchInto(file, this.who, at, space, 'normal', carried(advice, this.pattern.inferred)));
          at += BigInt(length);
        } else if (extent.state.kind === 'loading' && (extent.state.idle || !mayShare)) {
          file.extents.drop(extent);
        } else {
          pool.pin(extent.segment);
          pinned.push(extent.segment);
          parts.push(extent.bytes(at, lesser(extent.end, end)));
          if (extent.state.kind === 'loading') shared.push(extent.state);
          at = extent.end;
        }
      }
      if (own.length > 0) counters.misses++;
      else counters.hits++;
      for (const loading of own) await loading.done;
      for (const loading of shared) await loading.done;
      for (const { failure } of own) if (failure) throw failure.error;
      if (shared.every((loading) => loading.failure === undefined)) {
        const size = file.io.size();
        deliver(size >= end ? parts : sliceParts(parts, 0, Number(size - start)));
        for (const extent of file.extents.within(start, end)) this.markRead(extent, start, end, advice);
        return;
      }
    } finally {
      for (const segment of pinned) pool.unpin(segment);
    }
    // The READ that failed was larger, or had another user's rights. This read gets its own answer.
    return this.readSlowly(start, end, deliver, false);
  }

  private markRead(extent: Extent, start: bigint, end: bigint, advice: Advice): void {
    const { pool, counters } = this.file.resources;
    const { segment } = extent;
    if (extent.unread > 0) {
      const used = Math.min(extent.unread, Number(lesser(extent.end, end) - greater(extent.start, start)));
      extent.unread -= used;
      counters.readAheadUsedBytes += used;
    }
    const scanned = segment.use === 'once' && !(advice & SEQUENTIAL_CACHE);
    if (advice & RECENTLY_USED && !scanned) {
      pool.setRank(segment, Rank.kept);
    } else if (advice & DONTCACHE || scanned) {
      // Data that somebody else brought in stays, and gets no younger.
      const passing = segment.use === 'once' || segment.use === 'scratch';
      if (passing && extent.unread === 0 && extent.state.kind === 'clean') this.file.extents.drop(extent);
      if (!passing) return;
    } else if (advice & INTENT_TO_WRITE && extent.unread === 0 && segment.tenants.size === 1) {
      // A stream's read-ahead had the normal rank, so that it would last until now.
      if (segment.use === 'read') pool.setRank(segment, Rank.unwanted);
    }
    pool.touch(segment);
  }

  private windowFor(stream: Stream, advice: Advice): number {
    const { pool, counters, readWindow } = this.file.resources;
    if (advice & RANDOM && !stream.long) return 0;
    // A full window at each jump would fetch thousands of times what is read.
    const advised = (advice & ANY_SEQUENTIAL) !== 0 && this.pattern.mayBeStream(stream);
    const fromStart = stream.bytes > PAGE && stream.next === BigInt(stream.bytes);
    if (!advised && !stream.steady && !fromStart) return 0;
    const unread = counters.readAheadBytes - counters.readAheadUsedBytes - counters.readAheadWastedBytes;
    // With memory to spare, twice what may be in flight: the link stays busy while the reader catches up.
    const lead = unread < pool.capacity / 8 ? 2 : 1;
    const wanted = advised
      ? Math.max(ADVISED_WINDOW, readWindow.size)
      : Math.min(RAMP * stream.bytes, lead * readWindow.size);
    const window = Math.min(wanted, pool.capacity / 4);
    // With very many streams, full windows would evict each other before they are read.
    return unread > pool.capacity / 2 ? Math.min(window, SMALL_WINDOW) : window;
  }

  private readAhead(stream: Stream, advice: Advice): void {
    const { file } = this;
    const window = this.closed ? 0 : Math.floor(this.windowFor(stream, advice));
    if (window < 2) {
      if (advice & RANDOM && !this.closed) this.readRestOfRun(stream);
      return;
    }
    // The window's edge moves in steps, so that small reads set off large READs.
    const stride = BigInt(Math.min(largestFetch(file), 2 ** Math.floor(Math.log2(window / 2))));
    const edge = stream.next + BigInt(window) + stride - 1n;
    // Who prefetches a range has said where the reading ends.
    const advised = file.advice.rangeAt(stream.next - 1n);
    const last = advised.advice & ANY_PREFETCH ? lesser(advised.end, file.io.size()) : file.io.size();
    const end = lesser(edge - (edge % stride), last);
    stream.ahead = greater(stream.ahead, stream.next);
    if (stream.ahead >= end) return;
    const how: Ahead = {
      urgency: 'bulk',
      // A long run within a range shows that its hint is wrong for this reader.
      barred: (RANDOM | INTENT_TO_WRITE) & ~(stream.long ? advice : 0),
      inferred: stream.long ? SEQUENTIAL_CACHE : 0,
      scan: !(advice & ANY_SEQUENTIAL) && stream.bytes >= SCAN_AFTER_BYTES,
    };
    while (stream.ahead < end) {
      const pressing = advice & ANY_SEQUENTIAL || stream.ahead - stream.next < stride;
      if (!pressing && !file.resources.readWindow.hasRoom) return;
      if (!this.step(stream, end, how)) return;
    }
  }

  /** Runs that keep having one length are fetched in one go, and to the byte. */
  private readRestOfRun(stream: Stream): void {
    const end = lesser(stream.start + BigInt(this.pattern.usualRun), this.file.io.size());
    stream.ahead = greater(stream.ahead, stream.next);
    while (stream.ahead < end && this.step(stream, end, { urgency: 'bulk' }));
  }

  /** False if it cannot go on now. */
  private step(stream: Stream, end: bigint, how: Ahead): boolean {
    const step = stepAhead(this.file, this.who, stream.ahead, end, how);
    if (step === undefined) return false;
    stream.ahead = step.next;
    if (step.loading === undefined || step.loading.idle) return true;
    this.busy++;
    void step.loading.done.then(this.leave);
    return true;
  }

  private tellPattern(advice: Advice): void {
    const { inferred } = this.pattern;
    if (advice !== 0 || inferred === this.told) return;
    this.told = inferred;
    if (this.file.advice.ranges.length === 1) this.file.io.advise(this.who, 0n, 0n, inferred);
  }

  /** The server sees no READ for what keeps hitting here, and would take it for cold. */
  private noteHot(start: bigint, end: bigint): void {
    const { hot } = this;
    hot.start = lesser(hot.start, start);
    hot.end = greater(hot.end, end);
    if (++hot.hits < HOT_AFTER_HITS) return;
    const now = this.file.resources.clock.now();
    const due = now >= hot.quietUntil;
    if (due) this.file.io.advise(this.who, hot.start, hot.end - hot.start, RECENTLY_USED);
    this.hot = {
      start: NO_END,
      end: 0n,
      hits: 0,
      quietUntil: due ? now + HOT_NOTICE_MILLISECONDS : hot.quietUntil,
    };
  }
}
