import { LRUCache } from 'lru-cache';
import type { Advice } from '../base/advice.ts';
import { type Clock, sleep } from '../base/clock.ts';
import type { Log } from '../base/log.ts';
import type { AdviceMap } from './advice-map.ts';
import type { FileIo } from './cached-file.ts';
import { Counters } from './counters.ts';
import { Drops } from './drops.ts';
import type { FileExtents } from './file-extents.ts';
import { LinkWindow } from './link-window.ts';
import type { ReadPattern } from './read-pattern.ts';
import { OutOfMemory, SegmentPool, type SystemMemory } from './segment-pool.ts';
import { WaitLine } from './wait-line.ts';

/** With this share of memory unflushed, all of it is sent and committed while the writers go on. */
const PUSH_SHARE = 3 / 8;
/** With this share, writers wait. The rest is left for reading. */
const FULL_SHARE = 3 / 4;
const OUT_OF_MEMORY_PAUSE = 20;

/** What all files of a mount share. */
export class Resources {
  readonly clock: Clock;
  readonly pool: SegmentPool;
  readonly counters: Counters = new Counters();
  readonly drops: Drops = new Drops(this.counters);
  readonly readWindow: LinkWindow;
  readonly writeWindow: LinkWindow;
  /** Writes and reads that wait for memory, and files that wait for the write window. */
  readonly writers: WaitLine = new WaitLine();
  readonly readers: WaitLine = new WaitLine();
  readonly senders: WaitLine = new WaitLine();
  /** Files with unflushed data and no flush under way. */
  readonly pushable: Set<{ push(): void }> = new Set();
  /** The order of the WRITEs to the files that were written last. */
  readonly writePatterns: LRUCache<object, ReadPattern> = new LRUCache({ max: 256 });
  private readonly log: Log;
  private readsInFlight = 0;
  private shortageLogged = false;

  constructor(bytes: number, clock: Clock, log: Log, system?: SystemMemory) {
    this.clock = clock;
    this.log = log;
    const released = (): void => {
      this.readers.wake();
      this.writers.wake();
    };
    this.pool = new SegmentPool(bytes, released, () => queueMicrotask(() => this.noteShortage()), system);
    this.readWindow = new LinkWindow(this.pool.capacity / 4, clock);
    this.writeWindow = new LinkWindow(this.pool.capacity / 4, clock);
  }

  get fullOfWrites(): boolean {
    return this.pool.unflushedSegments >= this.pool.segmentCount * FULL_SHARE;
  }

  relievePressure(): void {
    if (this.pool.unflushedSegments < this.pool.segmentCount * PUSH_SHARE) return;
    for (const file of this.pushable) file.push();
  }

  readBegan(): void {
    this.readsInFlight++;
  }

  readEnded(): void {
    this.readsInFlight--;
    this.readers.wake();
  }

  /**
   * Starts a read once there is memory for it. A lone read waits only if the heap has none either.
   * `read` must have given back all that it took when it fails with `OutOfMemory`.
   */
  whenReadFits(length: number, read: () => Promise<void>): Promise<void> {
    return this.inTurn(length, read).catch(async (error: unknown) => {
      if (!(error instanceof OutOfMemory)) throw error;
      this.noteShortage();
      await sleep(this.clock, OUT_OF_MEMORY_PAUSE);
      return this.whenReadFits(length, read);
    });
  }

  /** What was a small share of the cache may now be all of it. */
  private noteShortage(): void {
    this.relievePressure();
    if (this.shortageLogged) return;
    this.shortageLogged = true;
    this.log.warning(
      `no more memory can be allocated, so the cache stays at ${Math.ceil(this.pool.capacity / 2 ** 20)} MiB; lower cachesize, or raise the daemon's memory limit and mount again`,
    );
  }

  private inTurn(length: number, read: () => Promise<void>): Promise<void> {
    const fits = (): boolean => this.readsInFlight === 0 || this.pool.obtainable >= length;
    if (this.readers.empty && fits()) return read();
    return new Promise((resolve) => {
      this.readers.join(() => {
        if (!fits()) return false;
        resolve(read());
        return true;
      });
    });
  }
}

/** What the parts that serve one file share. */
export interface FileParts<Who> {
  readonly resources: Resources;
  readonly io: FileIo<Who>;
  readonly extents: FileExtents;
  readonly advice: AdviceMap;
  /** Reads under `random` that needed no READ of their own, less those that did. */
  randomHits: number;
  /** Call once for each range that is sent. */
  adviceForWrite(start: bigint, end: bigint, direct?: boolean): Advice;
}
