// READs that land in the cache's memory.
import type { Advice } from '../base/advice.ts';
import { DONTCACHE, INTENT_TO_WRITE, RECENTLY_USED } from './advice-map.ts';
import type { Urgency } from './cached-file.ts';
import { CLEAN, type Loading } from './file-extents.ts';
import { lesser } from './range-map.ts';
import type { FileParts } from './resources.ts';
import { bufferAt, type Space, type Use } from './segment-pool.ts';
import { readFully } from './transfer.ts';

const UNDER_WAY = Promise.resolve();

export function useFor(advice: Advice, otherwise: Use): Use {
  if (advice & RECENTLY_USED) return 'kept';
  if (advice & DONTCACHE) return 'once';
  return advice & INTENT_TO_WRITE && otherwise === 'read' ? 'unwanted' : otherwise;
}

export function largestFetch<Who>(file: FileParts<Who>): number {
  return Math.min(file.io.readSize, file.resources.pool.segmentBytes);
}

/**
 * Fills a gap, and takes over the pin of `space`. What is written or invalidated meanwhile leaves the
 * file's extents, so the reply cannot cover it. Any urgency but `normal` is read-ahead.
 */
export function fetchInto<Who>(
  file: FileParts<Who>,
  who: Who,
  start: bigint,
  space: Space,
  urgency: Urgency,
): Loading {
  const { resources, extents } = file;
  const { counters } = resources;
  const range = { start, end: start + BigInt(space.length) };
  const loading: Loading = { kind: 'loading', idle: urgency === 'idle', done: UNDER_WAY, failure: undefined };
  const extent = space.segment.pooled ? extents.add(space, start, space.length, loading) : undefined;
  if (extent !== undefined && urgency !== 'normal') {
    extent.unread = space.length;
    counters.readAheadBytes += space.length;
  }
  const fullSize = space.length === largestFetch(file);
  const counted = urgency === 'bulk' || (urgency === 'normal' && fullSize);
  const leaveWindow = counted ? resources.readWindow.enter(space.length, fullSize) : undefined;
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
  loading.done = readFully(file.io, who, start, into, file.advice.standingAt(start), urgency).then(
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

export interface Step {
  /** Where to go on. */
  readonly next: bigint;
  readonly loading: Loading | undefined;
}

/**
 * One step of fetching ahead from `start`: over what is cached or must not be read ahead, or one READ.
 * `undefined` means that there is no memory to spare.
 */
export function stepAhead<Who>(
  file: FileParts<Who>,
  who: Who,
  start: bigint,
  end: bigint,
  urgency: Urgency,
  barred: Advice,
  use: Use = 'read',
): Step | undefined {
  const { pool, readers } = file.resources;
  const advised = file.advice.rangeAt(start);
  if (advised.advice & barred) return { next: advised.end, loading: undefined };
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
  const next = lesser(lesser(end, advised.end), lesser(cached?.start ?? end, start - (start % size) + size));
  const space = pool.take(useFor(advised.advice, use), Number(next - start), urgency !== 'idle');
  return space && { next, loading: fetchInto(file, who, start, space, urgency) };
}
