// Preloaded into the daemon. While `suspend` in sleep.ts has the daemon stopped, Node's monotonic clock and
// timers stand still, as they do while a machine sleeps. The real-time and boot-time clocks run on.
const { readFileSync } = require('node:fs');
const { performance } = require('node:perf_hooks');

const realNow = performance.now.bind(performance);
let hidden = 0;
let lastRead = realNow();

performance.now = () => {
  const now = realNow();
  if (now - lastRead > 100) hidden = Number(readFileSync(process.env.SLEPT_FILE, 'utf8'));
  lastRead = now;
  return now - hidden;
};

const { setTimeout: realSetTimeout, clearTimeout: realClearTimeout } = globalThis;

globalThis.setTimeout = (action, delay) => {
  const due = performance.now() + delay;
  const ring = () => {
    const left = due - performance.now();
    if (left > 2) first.latest = realSetTimeout(ring, left);
    else action();
  };
  const first = realSetTimeout(ring, delay);
  return first;
};

globalThis.clearTimeout = (timeout) => {
  realClearTimeout(timeout?.latest);
  realClearTimeout(timeout);
};
