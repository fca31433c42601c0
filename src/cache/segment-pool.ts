// The cache's memory. A few large slabs are cut into segments, and a segment is filled from front to
// back and evicted as a whole. So there is always room in one piece for a READ to land in, however
// small the reads and writes before it were, and nothing is left for the garbage collector.

const MIB = 1 << 20;
const SMALLEST_SLAB = 32 * MIB;
const LARGEST_SLAB = 1024 * MIB;
const FEWEST_SEGMENTS = 16;
/** The cache leaves this much for the rest of the daemon, since V8 aborts when it finds no memory. */
const HEADROOM = 128 * MIB;
const PAGE = 4096;
/** A segment takes one allocation per page, and the records for that many fit in this share of it. */
const BOOKKEEPING_SHARE = 1 / 12;
const KEPT_SHARE = 3 / 4;
/** In a huge cache, the victim is the best of this many. */
const EVICTION_SAMPLE = 1024;

/** Data of one use shares segments, since it tends to go at the same time. */
export type Use = 'read' | 'write' | 'once' | 'unwanted' | 'kept' | 'scratch';

/** Lower ranks are evicted first. */
export const Rank = { unwanted: 0, normal: 1, kept: 2 } as const;
export type Rank = (typeof Rank)[keyof typeof Rank];

/** What the kernel can be asked or told about memory. That takes native code, so it is passed in. */
export interface SystemMemory {
  couldAllocate(bytes: number, shared: number): boolean;
  preferHugePages(buffer: Buffer): void;
  abandon(buffer: Buffer): void;
  readonly journal?: DataJournal | undefined;
}

/** Where unflushed data outlives the process. It supplies the slabs. */
export interface DataJournal {
  /** Throws if there is no memory. */
  allocate(bytes: number): Buffer;
  release(slab: Buffer): void;
  /** An empty segment is about to be filled. */
  reusing(segment: Buffer, slab: Buffer): void;
  /** An extent has become unflushed or stable, or has changed its length while unflushed. */
  changed(extent: Tenant): void;
}

export interface Tenant {
  evict(): void;
}

interface Slab {
  readonly memory: Buffer;
  segmentsInUse: number;
}

export class Segment {
  readonly memory: Buffer;
  /** False for memory from the heap, which serves one read and is not kept. */
  readonly pooled: boolean;
  readonly slab: Slab;
  readonly tenants: Set<Tenant> = new Set();
  use: Use | undefined;
  rank: Rank = Rank.normal;
  lastUsed = 0;
  filled = 0;
  allocations = 0;
  /** Calls in flight and reads that wait. While there are any, no byte is handed out again. */
  pins = 0;
  /** Tenants whose data is not stable on the server. */
  unflushed = 0;

  constructor(memory: Buffer, slab?: Slab) {
    this.memory = memory;
    this.pooled = slab !== undefined;
    this.slab = slab ?? { memory, segmentsInUse: 1 };
  }
}

/** It comes with one pin on its segment, which the taker gives back with `unpin`. */
export interface Space {
  readonly segment: Segment;
  readonly at: number;
  readonly length: number;
}

export function bufferAt({ segment, at, length }: Space): Buffer {
  return segment.memory.subarray(at, at + length);
}

/** Whoever gets it can wait until the cache has room. */
export class OutOfMemory extends Error {}

function allocate(bytes: number, journal?: DataJournal): Buffer | undefined {
  try {
    return journal?.allocate(bytes) ?? Buffer.allocUnsafeSlow(bytes);
  } catch {
    return undefined;
  }
}

export function heapSpace(length: number): Space {
  const memory = allocate(length);
  if (memory === undefined) throw new OutOfMemory(`${length} bytes cannot be allocated`);
  const segment = new Segment(memory);
  segment.pins = 1;
  return { segment, at: 0, length };
}

export class SegmentPool {
  readonly segmentBytes: number;
  /** It is lowered when the system has no more memory to give. */
  segmentCount: number;
  readonly allocationsPerSegment: number;
  unflushedSegments = 0;
  evictions = 0;
  readonly journal: DataJournal | undefined;
  private segments: Segment[] = [];
  private free: Segment[] = [];
  private slabs: Slab[] = [];
  /** Not a Map, which would rebuild its table for every few direct reads. */
  private readonly filling: { [use in Use]?: Segment | undefined } = {};
  private readonly released: () => void;
  private readonly shrunk: () => void;
  private readonly system: SystemMemory | undefined;
  private heldSegments = 0;
  private keptSegments = 0;
  private ticks = 0;
  private hand = 0;

  /** `released` hears of each segment that could be taken again. `shrunk` hears of a lower capacity. Neither may call back at once. */
  constructor(bytes: number, released: () => void, shrunk: () => void, system?: SystemMemory) {
    const usable = bytes * (1 - BOOKKEEPING_SHARE);
    const fitting = 2 ** Math.floor(Math.log2(usable / FEWEST_SEGMENTS));
    this.segmentBytes = Math.max(PAGE, Math.min(MIB, fitting));
    this.segmentCount = Math.max(FEWEST_SEGMENTS, Math.floor(usable / this.segmentBytes));
    this.allocationsPerSegment = Math.max(16, this.segmentBytes / PAGE);
    this.released = released;
    this.shrunk = shrunk;
    this.system = system;
    this.journal = system?.journal;
    // The first slab is never given back, so there is always one to work with. Untouched pages cost nothing.
    const least = FEWEST_SEGMENTS * this.segmentBytes;
    if (!this.grow()) this.addSlab(this.journal?.allocate(least) ?? Buffer.allocUnsafeSlow(least));
  }

  get capacity(): number {
    return this.segmentCount * this.segmentBytes;
  }

  /** The bytes that are free or could be evicted now. */
  get obtainable(): number {
    return (this.segmentCount - this.heldSegments) * this.segmentBytes;
  }

  /** `length` bytes in one piece, at most a segment; or what is left of a segment, if that is `least` or more. */
  take(use: Use, length: number, mayEvict: boolean, least: number = length): Space | undefined {
    const current = this.filling[use];
    const left = current === undefined ? 0 : this.roomIn(current);
    const segment = left >= least ? current : this.emptySegment(use, mayEvict);
    if (segment === undefined) return undefined;
    const space = { segment, at: segment.filled, length: Math.min(length, this.roomIn(segment)) };
    segment.filled += space.length;
    segment.allocations++;
    segment.lastUsed = ++this.ticks;
    this.pin(segment);
    if (!this.filling[use] || this.roomIn(segment) > left) this.filling[use] = segment;
    return space;
  }

  pin(segment: Segment): void {
    if (segment.pins++ === 0 && segment.unflushed === 0 && segment.pooled) this.heldSegments++;
  }

  unpin(segment: Segment): void {
    if (--segment.pins > 0 || segment.unflushed > 0 || !segment.pooled) return;
    this.heldSegments--;
    this.freeIfEmpty(segment);
    this.released();
  }

  addUnflushed(segment: Segment): void {
    if (segment.unflushed++ > 0) return;
    this.unflushedSegments++;
    if (segment.pins === 0) this.heldSegments++;
  }

  removeUnflushed(segment: Segment): void {
    if (--segment.unflushed > 0) return;
    this.unflushedSegments--;
    if (segment.pins === 0) this.heldSegments--;
    this.released();
  }

  removeTenant(segment: Segment, tenant: Tenant): void {
    segment.tenants.delete(tenant);
    this.freeIfEmpty(segment);
  }

  touch(segment: Segment): void {
    segment.lastUsed = ++this.ticks;
  }

  setRank(segment: Segment, rank: Rank): void {
    if (segment.rank === Rank.kept) this.keptSegments--;
    if (rank === Rank.kept) this.keptSegments++;
    segment.rank = rank;
  }

  /** Gives empty slabs back to the system, but for one. They are not reused: RDMA may have pinned their pages. */
  shrink(): void {
    const surplus = this.slabs.filter((slab) => slab.segmentsInUse === 0).slice(1);
    if (surplus.length === 0) return;
    const stays = (segment: Segment): boolean => !surplus.includes(segment.slab);
    this.slabs = this.slabs.filter((slab) => !surplus.includes(slab));
    this.segments = this.segments.filter(stays);
    this.free = this.free.filter(stays);
    for (const { memory } of surplus) {
      if (this.journal) this.journal.release(memory);
      else this.system?.abandon(memory);
    }
  }

  private roomIn(segment: Segment): number {
    return segment.allocations < this.allocationsPerSegment ? this.segmentBytes - segment.filled : 0;
  }

  private freeIfEmpty(segment: Segment): void {
    if (segment.pins > 0 || segment.tenants.size > 0 || segment.use === undefined) return;
    if (this.filling[segment.use] === segment) this.filling[segment.use] = undefined;
    this.setRank(segment, Rank.normal);
    segment.use = undefined;
    segment.slab.segmentsInUse--;
    segment.filled = 0;
    segment.allocations = 0;
    this.free.push(segment);
  }

  /** The one freed last, since the processor's cache may still hold it. */
  private emptySegment(use: Use, mayEvict: boolean): Segment | undefined {
    if (this.free.length === 0) {
      if (this.segments.length < this.segmentCount && !this.grow()) {
        this.segmentCount = this.segments.length;
        this.shrunk();
      }
      if (this.free.length === 0 && mayEvict && this.heldSegments < this.segmentCount) this.evictOne();
    }
    const segment = this.free.pop();
    if (segment === undefined) return undefined;
    this.journal?.reusing(segment.memory, segment.slab.memory);
    segment.use = use;
    segment.slab.segmentsInUse++;
    if (use === 'kept' || use === 'unwanted') this.setRank(segment, Rank[use]);
    return segment;
  }

  /** Adds a slab, or a smaller one if that is all that can be had. */
  private grow(): boolean {
    const slabBytes = Math.min(LARGEST_SLAB, Math.max(SMALLEST_SLAB, this.capacity / 16));
    const shared = this.journal ? this.segments.length * this.segmentBytes : 0;
    const missing = this.segmentCount - this.segments.length;
    let count = Math.min(Math.ceil(slabBytes / this.segmentBytes), missing);
    do {
      const bytes = count * this.segmentBytes;
      const memory =
        this.system?.couldAllocate(bytes + HEADROOM, shared) === false
          ? undefined
          : allocate(bytes, this.journal);
      if (memory !== undefined) {
        this.addSlab(memory);
        return true;
      }
      count = Math.floor(count / 2);
    } while (count >= FEWEST_SEGMENTS);
    return false;
  }

  private addSlab(memory: Buffer): void {
    const slab = { memory, segmentsInUse: 0 };
    this.system?.preferHugePages(slab.memory);
    this.slabs.push(slab);
    for (let end = slab.memory.length; end > 0; end -= this.segmentBytes) {
      const segment = new Segment(slab.memory.subarray(end - this.segmentBytes, end), slab);
      this.segments.push(segment);
      this.free.push(segment);
    }
  }

  private evictOne(): void {
    // If kept data could fill the cache, each read-ahead would evict the one before it.
    const keptRank = this.keptSegments > this.segmentCount * KEPT_SHARE ? Rank.normal : Rank.kept;
    let victim: Segment | undefined;
    let lowest = Number.POSITIVE_INFINITY;
    for (let seen = 0; seen < this.segmentCount && (seen < EVICTION_SAMPLE || !victim); seen++) {
      this.hand = (this.hand + 1) % this.segmentCount;
      const segment = this.segments[this.hand] as Segment;
      if (segment.pins > 0 || segment.unflushed > 0) continue;
      const worth = (segment.rank === Rank.kept ? keptRank : segment.rank) * this.ticks + segment.lastUsed;
      if (worth < lowest) {
        victim = segment;
        lowest = worth;
      }
    }
    this.evictions++;
    for (const tenant of victim?.tenants ?? []) tenant.evict();
  }
}
