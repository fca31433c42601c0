import type { Clock } from '../../src/base/clock.ts';

/** Lets every promise that can settle do so. */
export const settle = () => new Promise((resolve) => setImmediate(resolve));

export function manualClock() {
  let now = 0;
  const timers = new Set<{ due: number; action: () => void }>();
  const clock: Clock = {
    now: () => now,
    after(milliseconds, action) {
      const timer = { due: now + milliseconds, action };
      timers.add(timer);
      return { cancel: () => void timers.delete(timer) };
    },
  };
  async function advance(milliseconds: number) {
    await settle();
    now += milliseconds;
    for (const timer of [...timers]) if (timer.due <= now && timers.delete(timer)) timer.action();
    await settle();
  }
  return { ...clock, advance };
}
