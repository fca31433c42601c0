// One file's face to the file system. There is one for each inode, so its parts are made when needed.
import type { Advice } from '../base/advice.ts';
import {
  AdviceMap,
  type Advised,
  ANY_PREFETCH,
  DONTCACHE,
  INTENT_TO_WRITE,
  PREFETCH,
  RANDOM,
  RECENTLY_USED,
} from './advice-map.ts';
import type { CachedFile, Deliver, FileIo, Inherited, Reader } from './cached-file.ts';
import { copyIn } from './copy-in.ts';
import { readDirect, writeDirect } from './direct-io.ts';
import { useFor } from './fetch.ts';
import { asGiven, carried, inForce, NOTHING_INHERITED } from './file-advice.ts';
import { CLEAN, FileExtents } from './file-extents.ts';
import { FileReader } from './file-reader.ts';
import { prefetch } from './prefetch.ts';
import { greater, NO_END, type Range } from './range-map.ts';
import { ReadPattern } from './read-pattern.ts';
import { keptRanges, Refetch } from './refetch.ts';
import type { FileParts, Resources } from './resources.ts';
import { Rank } from './segment-pool.ts';
import { WriteBehind } from './write-behind.ts';

/** A writer under `sequential_dontcache` starts a flush at this share of the cache, and waits at twice that. */
const DONTCACHE_SHARE = 1 / 8;
/** With this many more hits than misses under `random`, the kernel's pages would have served better. */
const MOSTLY_HITS = 256;
/** The order of the writes to a smaller file tells the server nothing. */
const SMALL_FILE = 256n * 1024n;

const endOf = (offset: bigint, length: bigint): bigint => (length === 0n ? NO_END : offset + length);
const urgencyOf = (advice: Advice): 'bulk' | 'idle' => (advice & PREFETCH ? 'bulk' : 'idle');

export class FileCache<Who> implements CachedFile<Who>, FileParts<Who> {
  readonly resources: Resources;
  readonly io: FileIo<Who>;
  readonly extents: FileExtents;
  advice: AdviceMap = AdviceMap.NONE;
  randomHits = 0;
  private given: AdviceMap = AdviceMap.NONE;
  private inherited: Inherited = NOTHING_INHERITED;
  private dropped: Refetch<Who> | undefined;
  private behind: WriteBehind<Who> | undefined;
  private directPattern: ReadPattern | undefined;
  /** The last of the writes that wait. Later ones go behind it, so that they keep their order. */
  private waitingWrite: Promise<void> | undefined;
  private directWrites = 0;
  private prefetchAtOpen = false;
  private discards = 0;

  constructor(resources: Resources, io: FileIo<Who>) {
    this.resources = resources;
    this.io = io;
    this.extents = new FileExtents(resources.pool, resources.counters);
  }

  get unflushed(): boolean {
    return this.waitingWrite !== undefined || this.behind?.unflushed === true;
  }

  get flushIsOneWrite(): boolean {
    return this.waitingWrite === undefined && this.behind?.flushIsOneWrite === true;
  }

  get empty(): boolean {
    return this.extents.empty;
  }

  get limitsReadAhead(): boolean {
    return this.advice.ranges.some(({ start, end, advice }) => {
      if (advice & RANDOM && this.randomHits < MOSTLY_HITS) return true;
      if (!(advice & ANY_PREFETCH) || end >= this.io.size()) return false;
      return this.prefetchAtOpen || this.extents.within(start, end).some((extent) => extent.unread > 0);
    });
  }

  reader(who: Who): Reader {
    const reader = new FileReader(this, who);
    if (this.prefetchAtOpen) {
      this.prefetchAtOpen = false;
      for (const range of this.advice.ranges) {
        if (range.advice & ANY_PREFETCH) reader.prefetch(range, urgencyOf(range.advice));
      }
    }
    return reader;
  }

  write(who: Who, offset: bigint, data: Buffer): Promise<void> | undefined {
    const mayStart =
      this.waitingWrite === undefined && this.resources.writers.empty && !this.throttled(offset);
    const done = mayStart ? this.accept(who, offset, data) : 0;
    if (done === data.length) return undefined;
    this.resources.counters.writerWaits++;
    const waiting = this.writeLater(who, offset + BigInt(done), data.subarray(done)).then(() => {
      if (this.waitingWrite === waiting) this.waitingWrite = undefined;
    });
    this.waitingWrite = waiting;
    return waiting;
  }

  readDirect(who: Who, offset: bigint, length: number, deliver: Deliver): Promise<void> {
    this.directPattern ??= new ReadPattern();
    const before = this.directPattern.inferred;
    this.directPattern.note(offset, offset + BigInt(length));
    const { inferred } = this.directPattern;
    const advice = carried(this.advice.standingAt(offset), inferred);
    const read = (): Promise<void> =>
      this.resources.whenReadFits(length, () => readDirect(this, who, offset, length, advice, deliver));
    const reading = this.unflushed ? this.flush().then(read) : read();
    if (inferred !== before && this.advice === AdviceMap.NONE) this.io.advise(who, 0n, 0n, inferred);
    return reading;
  }

  async writeDirect(who: Who, offset: bigint, data: Buffer): Promise<void> {
    this.directWrites++;
    try {
      if (this.waitingWrite !== undefined) await this.waitingWrite;
      await writeDirect(this, this.writeBehind(), who, offset, data);
    } finally {
      this.directWrites--;
      this.behind?.advance();
    }
  }

  async flush(through?: FileIo<Who>): Promise<void> {
    const onlyWrite = through && this.flushIsOneWrite ? through : undefined;
    if (this.waitingWrite !== undefined) await this.waitingWrite;
    await this.behind?.flush(onlyWrite);
  }

  invalidate(offset = 0n, length = 0n): void {
    const kept = offset === 0n && length === 0n && this.advice !== AdviceMap.NONE ? keptRanges(this) : [];
    if (kept.length > 0) {
      this.dropped ??= new Refetch(this);
      this.dropped.add(kept);
    }
    this.extents.dropClean(offset, endOf(offset, length));
  }

  get refetchDue(): boolean {
    return this.dropped?.due === true;
  }

  refetch(who: () => Who): void {
    this.dropped?.start(who);
  }

  adviceForWrite(start: bigint, end: bigint, direct = false): Advice {
    const { writePatterns } = this.resources;
    if (this.io.size() >= SMALL_FILE && !writePatterns.has(this)) writePatterns.set(this, new ReadPattern());
    const pattern = writePatterns.get(this);
    pattern?.note(start, end);
    const inferred = pattern?.inferred ?? 0;
    return carried(this.advice.standingAt(start), inferred, direct ? 0 : Number(end - start));
  }

  fill(offset: bigint, data: Buffer): void {
    const { pool } = this.resources;
    const end = offset + BigInt(data.length);
    if (this.extents.firstWithin(offset, end) || this.behind?.wire.firstWithin(offset, end)) return;
    const use = useFor(this.advice.standingAt(offset), 'read');
    for (let done = 0; done < data.length; ) {
      const space = pool.take(use, Math.min(data.length - done, pool.segmentBytes), true);
      if (space === undefined) return;
      data.copy(space.segment.memory, space.at, done, done + space.length);
      this.extents.add(space, offset + BigInt(done), space.length, CLEAN);
      pool.unpin(space.segment);
      done += space.length;
    }
  }

  advise(who: Who | undefined, offset: bigint, length: bigint, advice: Advice): Promise<void> {
    const range = { start: offset, end: endOf(offset, length) };
    this.given = this.given.with(range.start, range.end, asGiven(advice, this.inherited));
    this.follow(range);
    if (!(advice & ANY_PREFETCH)) return Promise.resolve();
    if (who === undefined) {
      this.prefetchAtOpen = true;
      return Promise.resolve();
    }
    const { discards } = this;
    return prefetch(this, who, [range], urgencyOf(advice), () => this.discards === discards);
  }

  inherit(inherited: Inherited): void {
    if (inherited.advice === this.inherited.advice && inherited.byRule === this.inherited.byRule) return;
    this.inherited = { advice: inherited.advice, byRule: inherited.byRule };
    this.follow({ start: 0n, end: NO_END });
    if (inherited.advice & ANY_PREFETCH) this.prefetchAtOpen = true;
  }

  get givenAdvice(): readonly Advised[] {
    return this.given.ranges.filter(({ advice }) => advice !== 0);
  }

  adviceAt(offset: bigint): Advice {
    return this.advice.rangeAt(offset).advice;
  }

  discard(): void {
    this.discards++;
    this.resources.writePatterns.delete(this);
    this.dropped?.cancel();
    this.behind?.discard();
    for (const extent of this.extents.within(0n, NO_END)) this.extents.drop(extent);
    this.resources.pool.shrink();
    this.resources.writers.wake();
  }

  /** After the advice for a range has changed. */
  private follow(range: Range): void {
    const before = this.advice;
    this.advice = inForce(this.given, this.inherited);
    this.randomHits = 0;
    if (!this.advice.ranges.some(({ advice }) => advice & RECENTLY_USED)) this.dropped?.cancel();
    for (const { segment, start } of this.extents.within(range.start, range.end)) {
      const at = greater(start, range.start);
      const rank = rankFor(this.advice.standingAt(at));
      if (rank !== rankFor(before.standingAt(at))) this.resources.pool.setRank(segment, rank);
    }
  }

  private writeBehind(): WriteBehind<Who> {
    if (this.behind !== undefined) return this.behind;
    const behind = new WriteBehind(this, () => {
      if (this.behind === behind && this.directWrites === 0) this.behind = undefined;
    });
    this.behind = behind;
    return behind;
  }

  /** Yields how many bytes there was room for. */
  private accept(who: Who, offset: bigint, data: Buffer): number {
    const behind = this.writeBehind();
    const count = copyIn(this, who, offset, data, behind.gathering);
    behind.added(offset, offset + BigInt(count));
    if (!behind.flushing && this.overDontcacheShare(offset, 1)) behind.push();
    return count;
  }

  private async writeLater(who: Who, offset: bigint, data: Buffer): Promise<void> {
    const { discards } = this;
    if (this.waitingWrite !== undefined) await this.waitingWrite;
    if (this.throttled(offset)) await this.behind?.flush();
    let done = 0;
    await new Promise<void>((resolve) => {
      this.resources.writers.join(() => {
        if (this.discards === discards) {
          done += this.accept(who, offset + BigInt(done), data.subarray(done));
          if (done < data.length) return false;
        }
        resolve();
        return true;
      });
      this.resources.writers.wake();
    });
  }

  private throttled(offset: bigint): boolean {
    return this.overDontcacheShare(offset, 2);
  }

  private overDontcacheShare(offset: bigint, times: number): boolean {
    if (this.extents.unflushedBytes < this.resources.pool.capacity * DONTCACHE_SHARE * times) return false;
    return (this.advice.standingAt(offset) & DONTCACHE) !== 0;
  }
}

function rankFor(advice: Advice): Rank {
  if (advice & RECENTLY_USED) return Rank.kept;
  return advice & INTENT_TO_WRITE ? Rank.unwanted : Rank.normal;
}
