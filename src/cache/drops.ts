// Why cached data was dropped, for `nfs41ctl stats`.

/** docs/monitoring.md explains each. */
export const DROP_REASONS = [
  'remote_change',
  'open_after_write',
  'lock',
  'delegation_ended',
  'truncate_or_allocate',
  'direct_write',
  'refused_write',
  'lost_state',
  'inode_forgotten',
  'memory',
] as const;

export type DropReason = (typeof DROP_REASONS)[number];
export type DropCounts = Record<DropReason, { readonly count: number; readonly bytes: number }>;

interface Gauges {
  readonly cachedBytes: number;
  readonly evictedBytes: number;
}

export class Drops {
  private readonly counters: Gauges;
  private readonly counts = Object.fromEntries(
    DROP_REASONS.map((reason) => [reason, { count: 0, bytes: 0 }]),
  ) as Record<DropReason, { count: number; bytes: number }>;

  constructor(counters: Gauges) {
    this.counters = counters;
  }

  /** Runs `drop`, and counts it if it found anything to drop. */
  because(reason: DropReason, drop: () => void): void {
    const before = this.counters.cachedBytes;
    drop();
    const bytes = before - this.counters.cachedBytes;
    if (bytes <= 0) return;
    this.counts[reason].count++;
    this.counts[reason].bytes += bytes;
  }

  /** The pool counts its own evictions. */
  snapshot(evictions: number): DropCounts {
    return {
      ...structuredClone(this.counts),
      memory: { count: evictions, bytes: this.counters.evictedBytes },
    };
  }
}
