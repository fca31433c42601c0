// Bounds the read-ahead and write-behind that is on the link, since a call that someone waits for
// queues behind all of it. The window is what the link delivers in two round trips and a little more:
// enough to fill it, and to find out when it could carry more.

const SMALLEST = 2 * 1024 * 1024;
/** The queueing that is allowed beyond the round trips, in milliseconds. It covers the server's own work. */
const ALLOWANCE = 10;
/** How long the best rate is believed, in milliseconds. */
const MEMORY = 2000;

export class BulkWindow {
  calls = 0;
  private bytes = 0;
  delivered = 0;
  /** Bytes per millisecond. */
  private rate = 0;
  private rateSeenAt = 0;
  private roundTrip = Number.POSITIVE_INFINITY;

  get size(): number {
    return this.rate === 0 ? 2 * SMALLEST : Math.max(this.rate * (2 * this.roundTrip + ALLOWANCE), SMALLEST);
  }

  /** Whether less than that share of the window is in use. */
  hasRoom(share: number): boolean {
    return this.bytes < this.size * share;
  }

  entered(bytes: number): void {
    this.calls++;
    this.bytes += bytes;
  }

  left(bytes: number): void {
    this.calls--;
    this.bytes -= bytes;
  }

  /** For every reply. `deliveredBefore` is what `delivered` was when its call was sent. */
  measure(bytes: number, deliveredBefore: number, elapsed: number, now: number): void {
    this.delivered += bytes;
    if (elapsed < this.roundTrip) this.roundTrip = elapsed;
    if (this.calls === 0 || elapsed <= 0) return;
    const rate = (this.delivered - deliveredBefore) / elapsed;
    if (rate < this.rate && now - this.rateSeenAt < Math.max(MEMORY, 10 * this.roundTrip)) return;
    this.rate = rate;
    this.rateSeenAt = now;
  }

  /** A new connection may take another route. */
  forget(): void {
    this.rate = 0;
    this.roundTrip = Number.POSITIVE_INFINITY;
  }
}
