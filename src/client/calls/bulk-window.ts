// Bounds the read-ahead and write-behind that is in flight, since a call that someone waits for queues
// behind all of it. The window is what gets delivered in twice the time of an unqueued transfer: enough to
// keep the link and the server's disks busy, and to find out when they could do more.

const SMALLEST = 2 * 1024 * 1024;
/** Further queueing that is allowed, in milliseconds. It covers uneven work at both ends. */
const ALLOWANCE = 10;
/** How long a measurement is believed, in milliseconds. */
const MEMORY = 2000;
/** A shorter call says little about how long a transfer takes. */
const SMALLEST_TRANSFER = 32 * 1024;

export class BulkWindow {
  calls = 0;
  private bytes = 0;
  delivered = 0;
  /** Bytes per millisecond. */
  private rate = 0;
  private rateSeenAt = 0;
  /** The least latency of a transfer since the window was last empty. */
  private latency = Number.POSITIVE_INFINITY;
  private filledSince = 0;
  private size = 2 * SMALLEST;

  /** Whether less than that share of the window is in use. */
  hasRoom(share: number): boolean {
    return this.calls === 0 || this.bytes < this.size * share;
  }

  entered(bytes: number, now: number): void {
    if (this.calls++ === 0) {
      this.latency = Number.POSITIVE_INFINITY;
      this.filledSince = now;
      this.size = Math.max(this.size, SMALLEST);
    }
    this.bytes += bytes;
  }

  left(bytes: number): void {
    this.calls--;
    this.bytes -= bytes;
  }

  /** For a reply to a call in the window. `deliveredBefore` is what `delivered` was when it entered. */
  measure(bytes: number, deliveredBefore: number, elapsed: number, now: number): void {
    this.delivered += bytes;
    if (bytes < SMALLEST_TRANSFER || elapsed <= 0) return;
    this.latency = Math.min(this.latency, elapsed);
    const memory = Math.max(MEMORY, 10 * this.latency);
    const rate = (this.delivered - deliveredBefore) / elapsed;
    if (rate >= this.rate || now - this.rateSeenAt > memory) {
      this.rate = rate;
      this.rateSeenAt = now;
    }
    const size = this.rate * (2 * this.latency + ALLOWANCE);
    // The server may have gone from its cache to its disks. Only an empty window shows the new latency.
    const stale = size < SMALLEST && now - this.filledSince > memory;
    this.size = stale ? 0 : Math.max(size, SMALLEST);
  }
}
