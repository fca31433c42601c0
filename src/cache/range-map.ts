/** Bytes from `start` up to, but not including, `end`. */
export interface Range {
  readonly start: bigint;
  readonly end: bigint;
}

/** Past every offset that a file can have. */
export const NO_END = 1n << 64n;

export const lesser = (a: bigint, b: bigint): bigint => (a < b ? a : b);
export const greater = (a: bigint, b: bigint): bigint => (a > b ? a : b);
export const lengthOf = (range: Range): number => Number(range.end - range.start);

const LONGEST_ROW = 256;

/**
 * Ranges that do not overlap, in order. They stand in short rows, so that an insertion moves few of
 * them. A member may shrink, or grow into a gap, in place.
 */
export class RangeMap<T extends Range> {
  private rows: T[][] = [];

  get empty(): boolean {
    return this.rows.length === 0;
  }

  get first(): T | undefined {
    return this.rows[0]?.[0];
  }

  /** The range that holds `offset`, or else the next one. */
  from(offset: bigint): T | undefined {
    const row = this.rows[this.rowFor(offset)];
    return row?.[placeIn(row, offset)];
  }

  firstWithin(start: bigint, end: bigint): T | undefined {
    const range = start < end ? this.from(start) : undefined;
    return range !== undefined && range.start < end ? range : undefined;
  }

  /** A list of its own, so the map may change while it is walked. */
  within(start: bigint, end: bigint): T[] {
    const found: T[] = [];
    for (let range = this.firstWithin(start, end); range; range = this.firstWithin(range.end, end)) {
      found.push(range);
    }
    return found;
  }

  insert(range: T): void {
    const index = this.rowFor(range.start);
    const row = this.rows[index];
    if (row === undefined) {
      // A literal has no spare capacity, and most files have one range.
      this.rows = [[range]];
      return;
    }
    row.splice(placeIn(row, range.start), 0, range);
    if (row.length > LONGEST_ROW) this.rows.splice(index + 1, 0, row.splice(LONGEST_ROW / 2));
  }

  remove(range: T): void {
    const index = this.rowFor(range.start);
    const row = this.rows[index] as T[];
    if (row.length === 1) this.rows.splice(index, 1);
    else row.splice(placeIn(row, range.start), 1);
  }

  /** The first row that reaches past `offset`, or else the last. */
  private rowFor(offset: bigint): number {
    let low = 0;
    let high = this.rows.length - 1;
    while (low < high) {
      const middle = (low + high) >> 1;
      const row = this.rows[middle] as T[];
      if ((row[row.length - 1] as T).end > offset) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}

function placeIn(row: readonly Range[], offset: bigint): number {
  let low = 0;
  let high = row.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((row[middle] as Range).end > offset) high = middle;
    else low = middle + 1;
  }
  return low;
}
