import type { Clock } from '../base/clock.ts';

const MIB = 1 << 20;
/** For each link. */
const SMALLEST = 2 * MIB;
/** So that small calls are bounded in number too. */
const LEAST_COST = 32 * 1024;
/** Delay that is put down to scheduling and not to a queue. */
const JITTER_MILLISECONDS = 4;
const FIRST_DIP_AFTER_CALLS = 8;
/** Between dips: this long, or so many of the fastest call's times. */
const DIP_MILLISECONDS = 5000;
const DIP_ROUND_TRIPS = 50;

/**
 * How many bytes of read-ahead, or of write-behind, the mount keeps in flight. It grows while calls
 * come back about as fast as the fastest did, so it follows the link's delay. It shrinks when they
 * only queue, since every other call on the connection waits in that queue too.
 *
 * A queue that has stood from the start would pass for the link's delay. So now and then the window
 * dips for one round trip, and a call is timed with little or nothing in front of it.
 */
export class LinkWindow {
  size: number;
  private smallest: number;
  private links = 1;
  private readonly largest: number;
  private readonly clock: Clock;
  private inFlight = 0;
  private fastest = Number.POSITIVE_INFINITY;
  private timedCalls = 0;
  private dipDue = 0;
  private dip: { readonly size: number } | undefined = undefined;

  constructor(largest: number, clock: Clock) {
    this.largest = Math.min(largest, 64 * MIB);
    this.smallest = Math.min(largest, SMALLEST);
    this.size = Math.min(largest, 4 * MIB);
    this.clock = clock;
  }

  get hasRoom(): boolean {
    return this.inFlight < (this.dip ?? this).size;
  }

  /**
   * Counts a call until the result is called. Only `fullSize` calls are timed, as only they compare. A file that is
   * striped over several `links` needs calls in flight on each.
   */
  enter(bytes: number, fullSize: boolean, links = 1): () => void {
    if (links !== this.links) {
      this.links = links;
      this.smallest = Math.min(this.largest, links * SMALLEST);
      this.size = Math.max(this.size, this.smallest);
    }
    const cost = Math.max(bytes, LEAST_COST);
    this.inFlight += cost;
    const queued = this.inFlight;
    const began = fullSize ? this.clock.now() : 0;
    const { dip } = this;
    return (): void => {
      this.inFlight -= cost;
      if (dip && dip === this.dip) {
        this.dip = undefined;
        // The delay may also have grown, so this call may raise the fastest time a little.
        if (fullSize) this.fastest *= 1.25;
      }
      if (fullSize) this.adapt(bytes, this.clock.now() - began, queued);
    };
  }

  /** `queued` is what was in flight once the call had entered. */
  private adapt(bytes: number, elapsed: number, queued: number): void {
    const limiting = queued * 2 > this.size;
    this.fastest = Math.min(this.fastest, elapsed);
    if (this.dip) return;
    if (limiting && elapsed > 2 * JITTER_MILLISECONDS) this.dipIfDue(bytes);
    const allowed = 1.5 * this.fastest + JITTER_MILLISECONDS;
    if (elapsed <= allowed) {
      // The window may have grown since this call entered, and it vouches only for so much.
      const vouched = queued * allowed > this.size * elapsed;
      if (limiting && vouched) this.size = Math.min(this.largest, this.size + bytes / 2);
    } else if (this.size > this.smallest) {
      this.size = Math.max(this.smallest, this.size - bytes / 4);
    } else if (queued <= this.smallest) {
      // Slow with next to nothing queued: the link or the server has changed.
      this.fastest += (elapsed - this.fastest) / 16;
    }
  }

  private dipIfDue(bytes: number): void {
    const now = this.clock.now();
    if (++this.timedCalls < FIRST_DIP_AFTER_CALLS || now < this.dipDue) return;
    this.dipDue = now + Math.max(DIP_MILLISECONDS, DIP_ROUND_TRIPS * this.fastest);
    this.dip = { size: bytes * Math.max(this.links, Math.floor(this.size / bytes / 4)) };
  }
}
