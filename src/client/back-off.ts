import type { Clock, Timer } from '../base/clock.ts';
import { Status } from '../protocol/status.ts';

const FIRST_WAIT = 100;
const LONGEST_WAIT = 15_000;

/** Milliseconds to wait after `failures` earlier failures in a row. */
export function backOff(failures: number, longest: number = LONGEST_WAIT): number {
  return Math.min(FIRST_WAIT * 2 ** failures, longest);
}

/** Things that wait to be tried again, each for longer than the time before. */
export class Sleepers<T extends { delays: number }> {
  private readonly clock: Clock;
  private readonly onSleep: (() => void) | undefined;
  private readonly timers = new Map<T, Timer>();

  constructor(clock: Clock, onSleep?: () => void) {
    this.clock = clock;
    this.onSleep = onSleep;
  }

  add(sleeper: T, wake: () => void): void {
    this.onSleep?.();
    this.addFor(backOff(sleeper.delays++), sleeper, wake);
  }

  addFor(milliseconds: number, sleeper: T, wake: () => void): void {
    const timer = this.clock.after(milliseconds, () => {
      this.timers.delete(sleeper);
      wake();
    });
    this.timers.set(sleeper, timer);
  }

  cancel(sleeper: T): void {
    this.timers.get(sleeper)?.cancel();
    this.timers.delete(sleeper);
  }

  all(): T[] {
    return [...this.timers.keys()];
  }
}

/** The server wants the request again later, however often it says so. */
export const TRY_LATER: ReadonlySet<number> = new Set([Status.DELAY, Status.GRACE]);
