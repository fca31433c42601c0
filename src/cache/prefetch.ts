import { stepAhead } from './fetch.ts';
import { lesser, type Range } from './range-map.ts';
import type { FileParts } from './resources.ts';

/** More than this would evict its own beginning. */
const LARGEST_SHARE = 7 / 8;
const MOST_IDLE_READS = 2;
/** Small READs hardly fill the window, and must leave slots for programs. */
const MOST_READS = 64;

/**
 * Fetches ranges, or as much of their front as the cache can hold. It is only advice, so it ends
 * quietly at a failure, which the read that wants the data will meet again.
 */
export async function prefetch<Who>(
  file: FileParts<Who>,
  who: Who,
  ranges: readonly Range[],
  urgency: 'bulk' | 'idle',
  wanted: () => boolean,
  mostBytes: number = file.resources.pool.capacity * LARGEST_SHARE,
): Promise<void> {
  const { readWindow } = file.resources;
  const pending: Promise<void>[] = [];
  let left = BigInt(Math.floor(mostBytes));
  let failed = false;
  for (const range of ranges) {
    const limit = lesser(range.end, range.start + left);
    left -= limit - range.start;
    for (let at = range.start; !failed && wanted(); ) {
      const end = lesser(limit, file.io.size());
      if (at >= end) break;
      const room =
        urgency === 'idle'
          ? pending.length < MOST_IDLE_READS
          : readWindow.hasRoom && pending.length < MOST_READS;
      const step = room || pending.length === 0 ? stepAhead(file, who, at, end, { urgency }) : undefined;
      if (step === undefined) {
        if (pending.length === 0) return;
        await pending.shift();
        continue;
      }
      const { next, loading } = step;
      at = next;
      if (loading === undefined) continue;
      pending.push(
        loading.done.then(() => {
          failed ||= loading.failure !== undefined;
        }),
      );
    }
  }
  await Promise.all(pending);
}
