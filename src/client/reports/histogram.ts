// Latencies in buckets that grow by a fixed factor, from a microsecond to an hour.

/** In milliseconds, from sending a COMPOUND to its reply. Percentiles are at most 19% too high. */
export interface Latency {
  readonly p50: number;
  readonly p90: number;
  readonly p99: number;
  readonly max: number;
  readonly total: number;
}

/** The counts of the buckets from `first` on, without the empty ones at either end. */
export interface Histogram {
  readonly first: number;
  readonly counts: readonly number[];
}

export const BUCKETS_PER_DOUBLING = 4;
export const BUCKETS = 32 * BUCKETS_PER_DOUBLING;

export function bucketOf(milliseconds: number): number {
  const bucket = Math.ceil(Math.log2(Math.max(milliseconds * 1000, 1)) * BUCKETS_PER_DOUBLING);
  return Math.min(bucket, BUCKETS - 1);
}

/** The longest time in a bucket, in milliseconds. */
export function limitOf(bucket: number): number {
  return 2 ** (bucket / BUCKETS_PER_DOUBLING) / 1000;
}

export function histogramOf(buckets: ArrayLike<number>, offset = 0): Histogram {
  const counts = Array.from(buckets);
  const start = Math.max(counts.findIndex(Boolean), 0);
  return { first: offset + start, counts: counts.slice(start, counts.findLastIndex(Boolean) + 1) };
}

/** What was added since `earlier`. */
export function histogramSince({ first, counts }: Histogram, earlier: Histogram | undefined): Histogram {
  const added = counts.map((count, index) => count - (earlier?.counts[first + index - earlier.first] ?? 0));
  return histogramOf(added, first);
}

/** How many fell into `bucket` or an earlier one. */
export function countUpTo({ first, counts }: Histogram, bucket: number): number {
  return counts.slice(0, Math.max(bucket - first + 1, 0)).reduce((sum, count) => sum + count, 0);
}

/** No time was longer than `ceiling`. */
export function latencyOf(histogram: Histogram, ceiling: number, total: number): Latency {
  const all = countUpTo(histogram, BUCKETS);
  const percentile = (share: number): number => {
    let seen = 0;
    const index = histogram.counts.findIndex((count) => {
      seen += count;
      return seen >= all * share;
    });
    const bucket = histogram.first + index;
    return bucket === BUCKETS - 1 ? ceiling : Math.min(limitOf(bucket), ceiling);
  };
  return { p50: percentile(0.5), p90: percentile(0.9), p99: percentile(0.99), max: percentile(1), total };
}
