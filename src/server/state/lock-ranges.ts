/** The bytes from `start` up to but not including `end`. */
export interface LockSpan {
  readonly start: bigint;
  readonly end: bigint;
}

export interface LockRange extends LockSpan {
  readonly exclusive: boolean;
}

/** The index of the first range that ends at `offset` or later. One owner's ranges are sorted and disjoint. */
function firstReaching(ranges: readonly LockRange[], offset: bigint): number {
  let [low, high] = [0, ranges.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((ranges[middle] as LockRange).end < offset) low = middle + 1;
    else high = middle;
  }
  return low;
}

/**
 * Locks a range, or unlocks it if `exclusive` is undefined, splitting and merging as POSIX does. Changes
 * nothing and returns false if more than `limit` ranges would be left.
 */
export function setRange(
  ranges: LockRange[],
  span: LockSpan,
  exclusive: boolean | undefined,
  limit: number,
): boolean {
  const first = firstReaching(ranges, span.start);
  const before: LockRange[] = [];
  const after: LockRange[] = [];
  let { start, end } = span;
  let next = first;
  for (let held = ranges[next]; held && held.start <= span.end; held = ranges[++next]) {
    const merges = held.exclusive === exclusive;
    if (held.start < span.start) {
      if (merges) start = held.start;
      else before.push({ ...held, end: span.start });
    }
    if (held.end > span.end) {
      if (merges) end = held.end;
      else after.push({ ...held, start: span.end });
    }
  }
  const pieces = [...before, ...(exclusive === undefined ? [] : [{ start, end, exclusive }]), ...after];
  if (ranges.length - (next - first) + pieces.length > limit) return false;
  ranges.splice(first, next - first, ...pieces);
  return true;
}

export function collision(ranges: readonly LockRange[], wanted: LockRange): LockRange | undefined {
  let index = firstReaching(ranges, wanted.start + 1n);
  for (let held = ranges[index]; held && held.start < wanted.end; held = ranges[++index]) {
    if (held.exclusive || wanted.exclusive) return held;
  }
  return undefined;
}
