// Puts a program's bytes into the cache. Only those bytes become dirty: nothing is read first, and no
// byte that another client may have changed is ever written back.

import { useFor } from './fetch.ts';
import type { Dirty, Extent } from './file-extents.ts';
import { lengthOf, lesser, type RangeMap } from './range-map.ts';
import type { FileParts } from './resources.ts';

const PAGE = 4096;
const MOST_SPARE = 256 * 1024;

/** Yields how many bytes there was room for. New extents join `batch`. */
export function copyIn<Who>(
  file: FileParts<Who>,
  who: Who,
  offset: bigint,
  data: Buffer,
  batch: RangeMap<Extent>,
): number {
  const end = offset + BigInt(data.length);
  let done = 0;
  while (done < data.length) {
    const at = offset + BigInt(done);
    let dirty = file.extents.firstWithin(at, end);
    while (dirty && dirty.state.kind !== 'dirty') dirty = file.extents.firstWithin(dirty.end, end);
    let count: number;
    if (dirty === undefined || dirty.start > at) {
      const piece = data.subarray(done, Number((dirty?.start ?? end) - offset));
      count = place(file, at, piece, { kind: 'dirty', who, peers: batch });
    } else {
      // Either way the bytes stay in their batch, since a flush that waits for the old ones must get these.
      const piece = data.subarray(done, Number(lesser(dirty.end, end) - offset));
      const state = dirty.state as Dirty;
      count =
        state.who === who
          ? piece.copy(dirty.segment.memory, dirty.placeOf(at))
          : place(file, at, piece, { kind: 'dirty', who, peers: state.peers });
    }
    if (count === 0) break;
    done += count;
  }
  return done;
}

/** Copies the front of `data` to memory that no call has seen. */
function place<Who>(file: FileParts<Who>, start: bigint, data: Buffer, state: Dirty): number {
  const { extents, resources } = file;
  const before = state.peers.firstWithin(start - 1n, start);
  const tail = before?.end === start && (before.state as Dirty).who === state.who ? before : undefined;
  if (tail !== undefined && tail.spare > 0) {
    const count = Math.min(tail.spare, data.length);
    extents.punch(start, start + BigInt(count));
    data.copy(tail.segment.memory, tail.placeOf(start), 0, count);
    extents.grow(tail, count);
    return count;
  }
  if (resources.fullOfWrites) return 0;
  // Appends get room that doubles, so they stay in few pieces even when several files take turns.
  const wanted = Math.max(data.length, tail === undefined ? 0 : Math.min(2 * lengthOf(tail), MOST_SPARE));
  const use = useFor(file.advice.standingAt(start), 'write');
  const space = resources.pool.take(use, wanted, true, Math.min(wanted, PAGE));
  if (space === undefined) return 0;
  const count = Math.min(space.length, data.length);
  extents.punch(start, start + BigInt(count));
  data.copy(space.segment.memory, space.at, 0, count);
  if (tail?.segment === space.segment && tail.placeOf(start) === space.at) {
    tail.spare = space.length;
    extents.grow(tail, count);
  } else {
    extents.add(space, start, count, state).spare = space.length - count;
  }
  resources.pool.unpin(space.segment);
  return count;
}
