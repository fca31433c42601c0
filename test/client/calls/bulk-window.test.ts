import { expect, test } from 'vitest';
import { BulkWindow } from '../../../src/client/calls/bulk-window.ts';

const MiB = 1024 * 1024;
const CALLS = 8000;

/** Keeps a link as busy as the window allows. `rate` is in bytes per millisecond. */
function simulate(rate: number, delayOf: (call: number) => number, size = MiB) {
  const window = new BulkWindow();
  const flying = [];
  let [now, linkFreeAt, queueing, halfTime] = [0, 0, 0, 0];
  for (let call = 0; call < CALLS; call++) {
    while (window.hasRoom(1)) {
      linkFreeAt = Math.max(linkFreeAt, now) + size / rate;
      flying.push({ sentAt: now, before: window.delivered, answeredAt: linkFreeAt + delayOf(call) });
      window.entered(size, now);
    }
    if (call === CALLS / 2) halfTime = now;
    if (call >= CALLS / 2) queueing = Math.max(queueing, linkFreeAt - now);
    const { sentAt, before, answeredAt } = flying.shift();
    now = answeredAt;
    window.measure(size, before, now - sentAt, now);
    window.left(size);
  }
  return { use: ((CALLS / 2) * size) / (now - halfTime) / rate, queueing };
}

test.for([
  ['10 Mbit/s at 20 ms', 1250, 20, MiB],
  ['10 Mbit/s at 20 ms, in small calls', 1250, 20, MiB / 16],
  ['1 Gbit/s at 0.2 ms', 125_000, 0.2, MiB],
  ['1 Gbit/s at 100 ms', 125_000, 100, MiB],
  ['10 Gbit/s at 30 ms', 1_250_000, 30, MiB],
] as const)('the window fills a link of %s, and queues little on it', ([, rate, roundTrip, size]) => {
  const { use, queueing } = simulate(rate, () => roundTrip, size);
  expect(use).toBeGreaterThan(0.95);
  expect(queueing).toBeLessThan(roundTrip + 10 + (3 * MiB) / rate);
});

test('it still fills the link when the server goes from its cache to slow disks', () => {
  expect(simulate(1_250_000, (call) => (call < 500 ? 0.2 : 30)).use).toBeGreaterThan(0.95);
});
