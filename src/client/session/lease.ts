/** For a server that does not tell: shorter than the lease of any that we know. */
const ASSUMED_SECONDS = 15;

/** RFC 8881 section 8.3. */
export class Lease {
  known = false;
  milliseconds: number = ASSUMED_SECONDS * 1000;
  private renewedAt = Number.NEGATIVE_INFINITY;

  learn(seconds: number): void {
    this.known = true;
    this.milliseconds = seconds * 1000;
  }

  /** The server renewed it at some time after we sent the call, so the sending is what we count from. */
  renewed(sentAt: number): void {
    if (sentAt > this.renewedAt) this.renewedAt = sentAt;
  }

  holds(now: number): boolean {
    return now - this.renewedAt < this.milliseconds;
  }

  /** Early enough that a renewal can be lost with its connection, and the next still be in time. */
  isDue(now: number): boolean {
    return now - this.renewedAt >= this.milliseconds / 3;
  }
}
