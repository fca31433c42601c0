import type { Clock } from '../../base/clock.ts';

/** How long I/O waits for a layout, a device or a first connection before it uses the metadata server meanwhile. */
const LONGEST_WAIT = 5000;
const FIRST_PAUSE = 5000;
const LONGEST_PAUSE = 60_000;

/** Resolves when `work` has, or sooner if that takes long. `work` must not reject. */
export function briefly(clock: Clock, work: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const timer = clock.after(LONGEST_WAIT, resolve);
    void work.then(() => {
      timer.cancel();
      resolve();
    });
  });
}

/** Milliseconds until something is tried again, after `failures` earlier failures in a row. */
export function pauseAfter(failures: number): number {
  return Math.min(FIRST_PAUSE * 2 ** failures, LONGEST_PAUSE);
}
