/** A clock that jumps to the next timer whenever nothing else can happen. */
export function virtualTime() {
  let now = 0;
  const timers = new Set();
  const clock = {
    now: () => now,
    after(milliseconds, action) {
      const timer = { due: now + milliseconds, action };
      timers.add(timer);
      return { cancel: () => void timers.delete(timer) };
    },
  };

  /** Runs the world until `work` settles. An hour without that is a hang. */
  async function until(work) {
    let settled = false;
    const done = () => {
      settled = true;
    };
    work.then(done, done);
    for (const deadline = now + 3_600_000; ; ) {
      await new Promise(setImmediate);
      if (settled) return work;
      let next = { due: Infinity };
      for (const timer of timers) if (timer.due < next.due) next = timer;
      if (next.due > deadline) throw new Error('it hangs');
      timers.delete(next);
      now = Math.max(now, next.due);
      next.action();
    }
  }
  return { clock, until };
}

/** mulberry32. */
export function seededRandom(seed) {
  let state = seed;
  const fraction = () => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  };
  return { fraction, bytes: (size) => Buffer.from(Array.from({ length: size }, () => fraction() * 256)) };
}
