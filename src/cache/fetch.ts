// READs that land in the cache's memory.
import type { Advice } from '../base/advice.ts';
import { type Advised, DONTCACHE, INTENT_TO_WRITE, RANDOM, RECENTLY_USED } from './advice-map.ts';
import type { Urgency } from './cached-file.ts';
import { carried } from './file-advice.ts';
import { CLEAN, type Loading } from './file-extents.ts';
import { lesser, type Range } from './range-map.ts';
import type { FileParts } from './resources.ts';
import { bufferAt, type Space, type Use } from './segment-pool.ts';
import { readFully } from './transfer.ts';

const UNDER_WAY = Promise.resolve();
/** Fetching this much a second time costs less than another READ. */
const LONGEST_BRIDGE = 128n * 1024n;

export function useFor(advice: Advice, otherwise: Use): Use {
  if (advice & RECENTLY_USED) return 'kept';
  if (advice & DONTCACHE) return 'once';
  return advice & INTENT_TO_WRITE && otherwise === 'read' ? 'unwanted' : otherwise;
}

export function largestFetch<Who>(file: FileParts<Who>): number {
  return Math.min(file.io.readSize, file.resources.pool.segmentBytes);
}

/**
 * Fills the gaps of a range, and takes over the pin of `space`. What is written or invalidated meanwhile leaves the
 * file's extents, so the reply cannot cover it. Any urgency but `normal` is read-ahead.
 */
export function fetchInto<Who>(
  file: FileParts<Who>,
  who: Who,
  start: bigint,
  space: Space,
  urgency: Urgency,
  advice: Advice,
): Loading {
  const { resources, extents } = file;
  const { counters } = resources;
  const range = { start, end: start + BigInt(space.length) };
  const loading: Loading = { kind: 'loading', idle: urgency === 'idle', done: UNDER_WAY, failure: undefined };
  for (const gap of space.segment.pooled ? gapsIn(file, range) : []) {
    const length = Number(gap.end - gap.start);
    const place = { segment: space.segment, at: space.at + Number(gap.start - start), length };
    const extent = extents.add(place, gap.start, length, loading);
    if (urgency === 'normal') continue;
    extent.unread = length;
    counters.readAheadBytes += length;
  }
  const fullSize = space.length === largestFetch(file);
  const counted = urgency === 'bulk' || (urgency === 'normal' && fullSize);
  const leaveWindow = counted ? resources.readWindow.enter(space.length, fullSize, file.io.links) : undefined;
  const finish = (): void => {
    for (const left of extents.inState(range, loading)) {
      if (loading.failure) extents.drop(left);
      else extents.setState(left, CLEAN);
    }
    leaveWindow?.();
    resources.pool.unpin(space.segment);
    resources.readEnded();
  };
  const into = bufferAt(space);
  resources.readBegan();
  loading.done = readFully(file.io, who, start, into, advice, urgency).then(
    (count) => {
      counters.fetchedBytes += count;
      if (count < into.length) into.fill(0, count);
      finish();
    },
    (error: unknown) => {
      loading.failure = { error };
      finish();
    },
  );
  return loading;
}

function gapsIn<Who>({ extents }: FileParts<Who>, { start, end }: Range): Range[] {
  const gaps: Range[] = [];
  let at = start;
  for (const extent of extents.within(start, end)) {
    if (extent.start > at) gaps.push({ start: at, end: extent.start });
    at = extent.end;
  }
  if (at < end) gaps.push({ start: at, end });
  return gaps;
}

/** Where one READ for the gap at `start` ends: it takes in the gaps that follow closely, and what is between them. */
function endOfGaps<Who>({ extents }: FileParts<Who>, start: bigint, limit: bigint): bigint {
  let end = start;
  for (let at = start; at < limit && at - end <= LONGEST_BRIDGE; ) {
    const extent = extents.firstWithin(at, limit);
    if (extent === undefined) return limit;
    if (extent.start > at) end = extent.start;
    if (extent.state.kind === 'loading') break;
    at = extent.end;
  }
  return end;
}

/** A scan of this much would evict its own data before anyone came back to it, and everyone else's too. */
function outgrowsCache<Who>({ io, resources }: FileParts<Who>, { start, end, advice }: Advised): boolean {
  const bytes = advice & RECENTLY_USED ? lesser(end, io.size()) - start : io.size();
  return bytes > 2 * resources.pool.capacity;
}

export interface Ahead {
  readonly urgency: Urgency;
  /** It stops at a range with any of these hints. */
  readonly barred?: Advice;
  /** What the reads amount to. It takes the place of `random`. */
  readonly inferred?: Advice;
  /** Whether this is a long stream that nobody has advised to keep. */
  readonly scan?: boolean;
}

export interface Step {
  /** Where to go on. */
  readonly next: bigint;
  readonly loading: Loading | undefined;
}

/**
 * One step of fetching ahead from `start`: over what is cached, or one READ.
 * `undefined` means that the range is barred, or that there is no memory to spare.
 */
export function stepAhead<Who>(
  file: FileParts<Who>,
  who: Who,
  start: bigint,
  end: bigint,
  { urgency, barred = 0, inferred = 0, scan = false }: Ahead,
): Step | undefined {
  const { pool, readers } = file.resources;
  const advised = file.advice.rangeAt(start);
  if (advised.advice & barred) return undefined;
  const cached = file.extents.from(start);
  if (cached !== undefined && cached.start <= start) {
    // An opportunistic READ may wait for ever, so a more urgent one takes its place.
    if (urgency !== 'idle' && cached.state.kind === 'loading' && cached.state.idle) {
      file.extents.drop(cached);
      return { next: start, loading: undefined };
    }
    pool.touch(cached.segment);
    return { next: cached.end, loading: cached.state.kind === 'loading' ? cached.state : undefined };
  }
  if (!readers.empty || pool.obtainable <= pool.capacity / 8) return undefined;
  const size = BigInt(largestFetch(file));
  const next = endOfGaps(file, start, lesser(lesser(end, advised.end), start - (start % size) + size));
  // As unwanted data, a stream's read-ahead would evict itself.
  const hints = advised.advice & ~(inferred && INTENT_TO_WRITE);
  const use = scan && outgrowsCache(file, advised) ? 'once' : useFor(hints, 'read');
  const space = pool.take(use, Number(next - start), urgency !== 'idle');
  if (space === undefined) return undefined;
  // Clean pieces give way, so that the range is not held twice. Not to data that may never come, or will not stay.
  if (urgency !== 'idle' && use !== 'once') {
    for (const piece of file.extents.within(start, next))
      if (piece.state.kind === 'clean') file.extents.drop(piece);
  }
  const given = file.advice.standingAt(start) & ~(inferred && RANDOM);
  return {
    next,
    loading: fetchInto(file, who, start, space, urgency, carried(given, inferred, space.length)),
  };
}
