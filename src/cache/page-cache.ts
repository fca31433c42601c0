import type { Clock } from '../base/clock.ts';
import { type Log, silentLog } from '../base/log.ts';
import type { CachedFile, FileIo } from './cached-file.ts';
import type { CacheStats } from './counters.ts';
import type { Drops } from './drops.ts';
import { FileCache } from './file-cache.ts';
import { Resources } from './resources.ts';
import type { SystemMemory } from './segment-pool.ts';

export type { CacheStats };

export interface PageCacheOptions {
  /** For data and the records of it together. Memory is taken as it is needed, and 64 KiB is the least. */
  readonly bytes: number;
  readonly clock: Clock;
  readonly log?: Log;
  readonly memory?: SystemMemory | undefined;
}

/** The file data of one mount. It knows no protocol: each file brings its own I/O functions. */
export class PageCache {
  private readonly resources: Resources;

  constructor({ bytes, clock, log = silentLog, memory }: PageCacheOptions) {
    this.resources = new Resources(bytes, clock, log, memory);
  }

  get drops(): Drops {
    return this.resources.drops;
  }

  file<Who>(io: FileIo<Who>): CachedFile<Who> {
    return new FileCache(this.resources, io);
  }

  stats(): CacheStats {
    const { counters, drops, pool } = this.resources;
    const { capacity, evictions } = pool;
    return { ...counters, capacityBytes: capacity, evictions, drops: drops.snapshot(evictions) };
  }
}
