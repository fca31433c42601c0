import { stepAhead } from './fetch.ts';
import { lesser, type Range } from './range-map.ts';
import type { FileParts } from './resources.ts';

/** More than this would evict its own beginning. */
const LARGEST_SHARE = 7 / 8;
const MOST_IDLE_READS = 2;

/**
 * Fetches a range, or as much of its front as the cache can hold. It is only advice, so it ends
 * quietly at a failure, which the read that wants the data will meet again.
 */
export async function prefetch<Who>(
  file: FileParts<Who>,
  who: Who,
  range: Range,
  urgency: 'bulk' | 'idle',
  wanted: () => boolean,
): Promise<void> {
  const { pool, readWindow } = file.resources;
  const limit = lesser(range.end, range.start + BigInt(Math.floor(pool.capacity * LARGEST_SHARE)));
  const pending: Promise<void>[] = [];
  let failed = false;
  for (let at = range.start; !failed && wanted(); ) {
    const end = lesser(limit, file.io.size());
    if (at >= end) break;
    const room = urgency === 'idle' ? pending.length < MOST_IDLE_READS : readWindow.hasRoom;
    const step = room || pending.length === 0 ? stepAhead(file, who, at, end, urgency, 0) : undefined;
    if (step === undefined) {
      if (pending.length === 0) break;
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
  await Promise.all(pending);
}
