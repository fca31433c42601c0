// The positions that telldir gives. Each stands for a READDIR cookie, so it stays good after its names are dropped.

/** 0 is the start, 1 follows `.` and 2 follows `..`. */
export const FIRST_NAME = 2;
/** Cookies in the tables of all open directories: 8 MiB. */
const TABLE_LIMIT = 2 ** 20;
const SMALLEST_TABLE = 8;
/** Puts cookies above the numbered positions, and wraps ext4's last one, 2^63 - 1, round to a gap between. */
const COOKIE_SHIFT = BigInt(4 * TABLE_LIMIT);
const TOP_BIT = 1n << 63n;
const NO_COOKIES = new BigUint64Array(0);

/** The top bit stays as it is, since lseek refuses a position that has it. */
function shifted(value: bigint, by: bigint): bigint {
  return BigInt.asUintN(63, value + by) | (value & TOP_BIT);
}

/** What is left of the limit. One mount's open directories share it. */
export class PositionBudget {
  free = TABLE_LIMIT;
}

/**
 * One open directory's positions. They count up through a table of cookies, since a 32-bit program fails on
 * a large one. Once the budget is spent, a position is the cookie itself, which takes no memory.
 */
export class DirectoryPositions {
  /** The slots in use. */
  length = 0;
  private cookies = NO_COOKIES;
  private readonly budget: PositionBudget;
  private closed = false;

  constructor(budget: PositionBudget) {
    this.budget = budget;
  }

  /** The position after the entry with this cookie, which has or is to get this slot. */
  after(slot: number, cookie: bigint): bigint {
    if (slot === this.length && (slot < this.cookies.length || this.grow()))
      this.cookies[this.length++] = cookie;
    return slot < this.length ? BigInt(FIRST_NAME + 1 + slot) : shifted(cookie, COOKIE_SHIFT);
  }

  from(slot: number): BigUint64Array {
    return this.cookies.subarray(slot, this.length);
  }

  slotOf(position: bigint): number | undefined {
    const slot = Number(position) - FIRST_NAME - 1;
    return slot >= 0 && slot < this.length ? slot : undefined;
  }

  /** `undefined` for a number that this directory has not given out. */
  cookieOf(position: bigint): bigint | undefined {
    if (position <= FIRST_NAME) return 0n;
    const slot = Number(position) - FIRST_NAME - 1;
    if (slot < this.length) return this.cookies[slot];
    return slot < TABLE_LIMIT ? undefined : shifted(position, -COOKIE_SHIFT);
  }

  close(): void {
    this.budget.free += this.cookies.length;
    this.cookies = NO_COOKIES;
    this.length = 0;
    this.closed = true;
  }

  private grow(): boolean {
    const more = Math.max(SMALLEST_TABLE, this.cookies.length);
    if (this.closed || more > this.budget.free) return false;
    this.budget.free -= more;
    const larger = new BigUint64Array(this.cookies.length + more);
    larger.set(this.cookies);
    this.cookies = larger;
    return true;
  }
}
