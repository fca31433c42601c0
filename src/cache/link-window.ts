import type { Clock } from '../base/clock.ts';

const MIB = 1 << 20;
/** So that small calls are bounded in number too. */
const LEAST_COST = 32 * 1024;
/** Delay that is put down to scheduling and not to a queue. */
const JITTER_MILLISECONDS = 4;

/**
 * How many bytes of read-ahead, or of write-behind, the mount keeps in flight. It grows while calls
 * come back about as fast as the fastest did, so it follows the link's delay. It shrinks when they
 * only queue, since every other call on the connection waits in that queue too.
 */
export class LinkWindow {
  size: number;
  private readonly smallest: number;
  private readonly largest: number;
  private readonly clock: Clock;
  private inFlight = 0;
  private fastest = Number.POSITIVE_INFINITY;

  constructor(largest: number, clock: Clock) {
    this.largest = Math.min(largest, 64 * MIB);
    this.smallest = Math.min(largest, 2 * MIB);
    this.size = Math.min(largest, 4 * MIB);
    this.clock = clock;
  }

  get hasRoom(): boolean {
    return this.inFlight < this.size;
  }

  /** Counts a call until the result is called. Only `fullSize` calls are timed, as only they compare. */
  enter(bytes: number, fullSize: boolean): () => void {
    const cost = Math.max(bytes, LEAST_COST);
    this.inFlight += cost;
    const limiting = this.inFlight * 2 > this.size;
    const began = fullSize ? this.clock.now() : 0;
    return (): void => {
      this.inFlight -= cost;
      if (fullSize) this.adapt(bytes, this.clock.now() - began, limiting);
    };
  }

  private adapt(bytes: number, elapsed: number, limiting: boolean): void {
    this.fastest = Math.min(this.fastest, elapsed);
    if (elapsed <= 1.5 * this.fastest + JITTER_MILLISECONDS) {
      if (limiting) this.size = Math.min(this.largest, this.size + bytes / 2);
    } else if (this.size > this.smallest) {
      this.size = Math.max(this.smallest, this.size - bytes / 4);
    } else {
      // Slow with next to nothing queued: the link or the server has changed.
      this.fastest += (elapsed - this.fastest) / 16;
    }
  }
}
