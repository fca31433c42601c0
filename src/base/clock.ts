import { performance } from 'node:perf_hooks';

export interface Timer {
  cancel(): void;
}

/** Time is passed in, so that tests can run days of faults in seconds. */
export interface Clock {
  /** Milliseconds from an arbitrary start; never steps back. */
  now(): number;
  after(milliseconds: number, action: () => void): Timer;
  /** A clock that counts the machine's sleep tells of each, with its length in milliseconds. */
  onWake?(listener: (slept: number) => void): void;
}

/** `size` unpredictable bytes; seeded in tests. */
export type RandomBytes = (size: number) => Buffer;

const LONGEST_TIMEOUT = 2 ** 31 - 1;

/** It stands still while the machine sleeps. A mount runs on sys/boot-clock.ts, which does not. */
export const systemClock: Clock = {
  now: (): number => performance.now(),
  after(milliseconds: number, action: () => void): Timer {
    const timeout = setTimeout(action, Math.min(milliseconds, LONGEST_TIMEOUT));
    return { cancel: (): void => clearTimeout(timeout) };
  },
};

export function sleep(clock: Clock, milliseconds: number): Promise<void> {
  return new Promise((resolve) => clock.after(milliseconds, resolve));
}
