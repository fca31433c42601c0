/** The bytes from `start` up to but not including `end`. */
export interface Span {
  readonly start: bigint;
  readonly end: bigint;
}

export interface LockRange extends Span {
  readonly exclusive: boolean;
}

export function without(ranges: readonly LockRange[], gap: Span): LockRange[] {
  return ranges.flatMap((range) => {
    if (range.end <= gap.start || range.start >= gap.end) return [range];
    const pieces = [
      { ...range, end: gap.start },
      { ...range, start: gap.end },
    ];
    return pieces.filter(({ start, end }) => start < end);
  });
}

/** One owner's ranges after it takes another, split and merged as POSIX does. */
export function including(ranges: readonly LockRange[], added: LockRange): LockRange[] {
  const merged: LockRange[] = [];
  for (const range of [...without(ranges, added), added].sort((a, b) => (a.start < b.start ? -1 : 1))) {
    const last = merged.at(-1);
    if (last?.end === range.start && last.exclusive === range.exclusive) {
      merged[merged.length - 1] = { ...last, end: range.end };
    } else merged.push(range);
  }
  return merged;
}

export function collide(a: LockRange, b: LockRange): boolean {
  return (a.exclusive || b.exclusive) && a.start < b.end && b.start < a.end;
}
