import type { DropCounts } from './drops.ts';

/** What the cache has done since the mount began, and what it holds now. */
export class Counters {
  /** Buffered reads that needed no READ of their own, and those that did. */
  hits = 0;
  misses = 0;
  /** Bytes that buffered reads asked for, and bytes fetched into the cache for any reason. */
  requestedBytes = 0;
  fetchedBytes = 0;
  /** Bytes fetched before anyone asked (prefetch too); of those, the ones read, and the ones dropped unread. */
  readAheadBytes = 0;
  readAheadUsedBytes = 0;
  readAheadWastedBytes = 0;
  /** Writes that had to wait for room. */
  writerWaits = 0;
  /** Bytes sent again because the server's write verifier changed. */
  rewrittenBytes = 0;
  /** Bytes dropped to make room. */
  evictedBytes = 0;
  /** Now: all data held, and the part of it that is not stable on the server. */
  cachedBytes = 0;
  dirtyBytes = 0;
}

export interface CacheStats extends Readonly<Counters> {
  /** `cachesize` less the share for bookkeeping. */
  readonly capacityBytes: number;
  /** Segments of memory that were emptied to make room. */
  readonly evictions: number;
  readonly drops: DropCounts;
}
