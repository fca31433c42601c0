import type { Clock, Timer } from '../../base/clock.ts';
import { Incoming } from './message.ts';
import type { RequestJournal } from './request-journal.ts';

/** Of 1 MiB each, which count towards the 150 MiB that the daemon may have beside its cache. */
const MOST_LENT = 36;
const SPARE_LIFETIME = 10_000;

/** Buffers to read requests into, in place of those that waiting writes have on loan. */
export class RequestBuffers {
  lent = 0;
  private readonly capacity: number;
  private readonly clock: Clock;
  private readonly journal: RequestJournal | undefined;
  private spares: Incoming[];
  private timer: Timer | undefined = undefined;
  private limit = MOST_LENT;
  private stopped = false;

  constructor(capacity: number, clock: Clock, journal?: RequestJournal) {
    this.capacity = capacity;
    this.clock = clock;
    this.journal = journal;
    this.spares = [this.allocate()];
  }

  allocate(): Incoming {
    return this.journal?.allocate(this.capacity) ?? new Incoming(this.capacity);
  }

  /** Whether `take` will work. */
  hasSpare(): boolean {
    if (this.spares.length > 0) return true;
    if (this.lent >= this.limit) return false;
    try {
      this.spares.push(this.allocate());
      return true;
    } catch {
      // Until the mount has been quiet, since each failure costs several garbage collections.
      this.limit = this.lent;
      return false;
    }
  }

  take(): Incoming {
    this.lent++;
    return this.spares.pop() as Incoming;
  }

  giveBack(buffer: Incoming): void {
    this.lent--;
    this.spares.push(buffer);
    if (this.stopped) return;
    this.timer ??= this.clock.after(SPARE_LIFETIME, () => {
      this.timer = undefined;
      // Those that were dropped in a busy moment would stay in memory beside their replacements.
      if (this.lent > 0) return;
      for (const spare of this.spares.splice(1)) this.journal?.release(spare);
      this.limit = MOST_LENT;
    });
  }

  stop(): void {
    this.stopped = true;
    this.timer?.cancel();
  }
}
