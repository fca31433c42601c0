// What is cached of one file: byte-exact extents, each a run of bytes in one segment and one state.
import type { Counters } from './counters.ts';
import { lengthOf, type Range, RangeMap } from './range-map.ts';
import type { Segment, SegmentPool, Space, Tenant } from './segment-pool.ts';

export const CLEAN = { kind: 'clean' } as const;

/** A READ is filling it. */
export interface Loading {
  readonly kind: 'loading';
  readonly idle: boolean;
  /** Never rejects. */
  done: Promise<void>;
  failure: { readonly error: unknown } | undefined;
}

/** Written by a program and in no call, so its memory may change. */
export interface Dirty {
  readonly kind: 'dirty';
  readonly who: unknown;
  /** The dirty extents of its batch. It is a member for as long as it has this state. */
  readonly peers: RangeMap<Extent>;
}

/** In a WRITE, or waiting for the COMMIT after one. Its memory stays as it is. */
export interface Sent extends Range {
  readonly kind: 'sent';
  /** Another client may have written over it on the server, so it is not kept once it is stable. */
  outdated: boolean;
}

export type State = typeof CLEAN | Loading | Dirty | Sent;

export function isUnflushed(state: State): boolean {
  return state.kind === 'dirty' || state.kind === 'sent';
}

export class Extent implements Tenant {
  readonly owner: FileExtents;
  readonly segment: Segment;
  readonly at: number;
  readonly start: bigint;
  end: bigint;
  state: State = CLEAN;
  /** Bytes after its end that are set aside for appends. */
  spare = 0;
  /** Bytes of read-ahead that nobody has read yet. */
  unread = 0;

  constructor(owner: FileExtents, segment: Segment, at: number, start: bigint, end: bigint) {
    this.owner = owner;
    this.segment = segment;
    this.at = at;
    this.start = start;
    this.end = end;
  }

  /** Where the file's byte at `offset` is in the segment. */
  placeOf(offset: bigint): number {
    return this.at + Number(offset - this.start);
  }

  bytes(start: bigint = this.start, end: bigint = this.end): Buffer {
    return this.segment.memory.subarray(this.placeOf(start), this.placeOf(end));
  }

  evict(): void {
    this.owner.evict(this);
  }
}

/** Every change to an extent goes through here, which keeps the pool's and the cache's counts true. */
export class FileExtents extends RangeMap<Extent> {
  unflushedBytes = 0;
  private readonly pool: SegmentPool;
  private readonly counters: Counters;

  constructor(pool: SegmentPool, counters: Counters) {
    super();
    this.pool = pool;
    this.counters = counters;
  }

  /** The range must be a gap. */
  add(space: Space, start: bigint, length: number, state: State): Extent {
    const extent = new Extent(this, space.segment, space.at, start, start + BigInt(length));
    this.insert(extent);
    space.segment.tenants.add(extent);
    this.counters.cachedBytes += length;
    this.setState(extent, state);
    return extent;
  }

  drop(extent: Extent): void {
    this.setState(extent, CLEAN);
    this.remove(extent);
    this.counters.cachedBytes -= lengthOf(extent);
    this.counters.readAheadWastedBytes += extent.unread;
    extent.unread = 0;
    this.pool.removeTenant(extent.segment, extent);
  }

  evict(extent: Extent): void {
    this.counters.evictedBytes += lengthOf(extent);
    this.drop(extent);
  }

  setState(extent: Extent, state: State): void {
    const before = extent.state;
    if (before.kind === 'dirty') before.peers.remove(extent);
    if (state.kind === 'dirty') state.peers.insert(extent);
    extent.state = state;
    if (isUnflushed(before) === isUnflushed(state)) return;
    this.pool.journal?.changed(extent);
    if (isUnflushed(state)) this.pool.addUnflushed(extent.segment);
    else this.pool.removeUnflushed(extent.segment);
    this.countUnflushed(isUnflushed(state) ? lengthOf(extent) : -lengthOf(extent));
  }

  /** Lengthens a dirty extent into its spare bytes, over a gap. */
  grow(extent: Extent, length: number): void {
    extent.end += BigInt(length);
    extent.spare -= length;
    this.pool.journal?.changed(extent);
    this.counters.cachedBytes += length;
    this.countUnflushed(length);
  }

  /** Cuts an extent in two, and yields the part from `offset` on. */
  split(extent: Extent, offset: bigint): Extent {
    const { segment, state } = extent;
    const rest = new Extent(this, segment, extent.placeOf(offset), offset, extent.end);
    extent.end = offset;
    rest.state = state;
    rest.spare = extent.spare;
    extent.spare = 0;
    rest.unread = Math.min(extent.unread, lengthOf(rest));
    extent.unread -= rest.unread;
    this.insert(rest);
    segment.tenants.add(rest);
    if (state.kind === 'dirty') state.peers.insert(rest);
    if (!isUnflushed(state)) return rest;
    this.pool.addUnflushed(segment);
    this.pool.journal?.changed(extent);
    this.pool.journal?.changed(rest);
    return rest;
  }

  /** Makes a range a gap, whatever it held. */
  punch(start: bigint, end: bigint): void {
    for (let extent = this.firstWithin(start, end); extent; extent = this.firstWithin(start, end)) {
      // Without this limit, small writes could cut clean data into more records than there is room for.
      const crowded = extent.segment.tenants.size > this.pool.allocationsPerSegment;
      if (!crowded || isUnflushed(extent.state)) {
        if (extent.start < start) extent = this.split(extent, start);
        if (extent.end > end) this.split(extent, end);
      }
      this.drop(extent);
    }
  }

  /** Drops each extent that touches the range and could be read again from the server. */
  dropClean(start: bigint, end: bigint): void {
    for (const extent of this.within(start, end)) {
      if (extent.state.kind === 'sent') extent.state.outdated = true;
      else if (extent.state.kind !== 'dirty') this.drop(extent);
    }
  }

  /** What is left of the extents that were given `state` over `range`. */
  inState(range: Range, state: State): Extent[] {
    return this.within(range.start, range.end).filter((extent) => extent.state === state);
  }

  private countUnflushed(bytes: number): void {
    this.unflushedBytes += bytes;
    this.counters.dirtyBytes += bytes;
  }
}
