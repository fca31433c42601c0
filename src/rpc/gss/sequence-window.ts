// Hands out a context's sequence numbers. A server silently drops a call whose number has fallen a
// window behind the highest it has seen (RFC 2203 section 5.3.3.1), so no number is given out that
// could do that to a call still unanswered.
import type { Clock, Timer } from '../../base/clock.ts';

/** Below MAXSEQ, with room for the call that destroys the context. */
const LAST_SEQUENCE = 0x3fffffff;
/** When one slow call holds the window this long, the others move to a new context. */
const STALL_MILLISECONDS = 500;

export class SequenceWindow {
  /** Gives out no more numbers. */
  shut = false;
  private readonly size: number;
  private readonly clock: Clock;
  private readonly onDrained: () => void;
  /** In rising order. */
  private readonly unanswered = new Set<number>();
  private readonly waiting: ((sequence: number | undefined) => void)[] = [];
  private stall: Timer | undefined = undefined;
  private next = 1;

  /** `onDrained` is called once, when the window is shut and every number is back. */
  constructor(size: number, clock: Clock, onDrained: () => void) {
    this.size = size;
    this.clock = clock;
    this.onDrained = onDrained;
  }

  /** A number, to be given back with `release`; `undefined` once the window is shut. */
  take(): number | undefined | Promise<number | undefined> {
    if (this.next >= LAST_SEQUENCE) this.close();
    if (this.shut) return undefined;
    if (this.waiting.length === 0 && this.hasRoom()) return this.issue();
    const turn = new Promise<number | undefined>((resolve) => this.waiting.push(resolve));
    this.watchForStall();
    return turn;
  }

  release(sequence: number): void {
    this.unanswered.delete(sequence);
    while (this.waiting.length > 0 && this.hasRoom()) {
      this.waiting.shift()?.(this.issue());
      this.stall?.cancel();
      this.stall = undefined;
    }
    this.watchForStall();
    if (this.shut && this.unanswered.size === 0) this.onDrained();
  }

  close(): void {
    if (this.shut) return;
    this.shut = true;
    this.stall?.cancel();
    for (const resolve of this.waiting.splice(0)) resolve(undefined);
    if (this.unanswered.size === 0) this.onDrained();
  }

  private hasRoom(): boolean {
    for (const oldest of this.unanswered) return this.next - oldest < this.size;
    return true;
  }

  private issue(): number {
    this.unanswered.add(this.next);
    return this.next++;
  }

  /** A window that is mostly unanswered shows a slow server, which a new context would not help. */
  private watchForStall(): void {
    if (this.waiting.length === 0 || this.unanswered.size * 2 > this.size) return;
    this.stall ??= this.clock.after(STALL_MILLISECONDS, () => this.close());
  }
}
