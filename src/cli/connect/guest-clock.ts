// The clock of a connection inside somebody else's process: it loads no native code, and can be stopped.
import { performance } from 'node:perf_hooks';
import { type Clock, systemClock, type Timer } from '../../base/clock.ts';

/** In milliseconds. Less may be a correction of the time of day. */
const SHORTEST_SLEEP = 1000;

export class GuestClock implements Clock {
  private readonly timers = new Map<Timer, () => void>();
  private readonly listeners: ((slept: number) => void)[] = [];
  private stopped = false;
  private expired = false;
  private slept = 0;
  private lead = Date.now() - performance.now();

  /**
   * A lease runs on while the machine or the sandbox is suspended, and only the time of day shows that. If
   * somebody has merely set it forward, the caches are checked and the lease is renewed early.
   */
  now(): number {
    const monotonic = performance.now();
    const lead = Date.now() - monotonic;
    const jump = lead - this.lead;
    this.lead = lead;
    if (jump >= SHORTEST_SLEEP) {
      this.slept += jump;
      for (const listener of this.listeners) this.after(0, () => listener(jump));
    }
    return monotonic + this.slept;
  }

  after(milliseconds: number, action: () => void): Timer {
    if (this.stopped) return { cancel: (): void => {} };
    const timer = systemClock.after(this.expired ? 0 : milliseconds, () => {
      this.timers.delete(timer);
      action();
    });
    this.timers.set(timer, action);
    return {
      cancel: (): void => {
        this.timers.delete(timer);
        timer.cancel();
      },
    };
  }

  onWake(listener: (slept: number) => void): void {
    this.listeners.push(listener);
  }

  /** No timer fires after this. */
  stop(): void {
    this.stopped = true;
    for (const timer of this.timers.keys()) timer.cancel();
    this.timers.clear();
  }

  /** Fires every timer now, and later ones without delay. */
  expire(): void {
    this.expired = true;
    for (const [timer, action] of [...this.timers]) {
      this.timers.delete(timer);
      timer.cancel();
      action();
    }
  }
}
