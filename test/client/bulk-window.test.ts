import { expect, test } from 'vitest';
import { BulkWindow } from '../../src/client/bulk-window.ts';

const MiB = 1024 * 1024;

/** Keeps a link as busy as the window allows. Rates are in bytes per millisecond. */
function simulate(rate: number, roundTrip: number) {
  const window = new BulkWindow();
  window.measure(100, 0, roundTrip, 0);
  const flying = [];
  let [now, linkFreeAt, queueing, halfTime] = [0, 0, 0, 0];
  for (let call = 0; call < 4000; call++) {
    while (window.hasRoom(1)) {
      linkFreeAt = Math.max(linkFreeAt, now) + MiB / rate;
      flying.push({ sentAt: now, before: window.delivered, answeredAt: linkFreeAt + roundTrip });
      window.entered(MiB);
    }
    if (call === 2000) halfTime = now;
    if (call >= 2000) queueing = Math.max(queueing, linkFreeAt - now);
    const { sentAt, before, answeredAt } = flying.shift();
    now = answeredAt;
    window.measure(MiB, before, now - sentAt, now);
    window.left(MiB);
  }
  return { use: (1999 * MiB) / (now - halfTime) / rate, queueing };
}

test.for([
  ['10 Mbit/s at 20 ms', 1250, 20],
  ['1 Gbit/s at 0.2 ms', 125_000, 0.2],
  ['1 Gbit/s at 100 ms', 125_000, 100],
  ['10 Gbit/s at 30 ms', 1_250_000, 30],
] as const)('the window fills a link of %s, and queues little on it', ([, rate, roundTrip]) => {
  const { use, queueing } = simulate(rate, roundTrip);
  expect(use).toBeGreaterThan(0.95);
  expect(queueing).toBeLessThan(roundTrip + 10 + (2 * MiB) / rate);
});
