import { expect, test } from 'vitest';
import { LinkWindow } from '../../src/cache/link-window.ts';

const MiB = 1024 * 1024;
const CALLS = 30_000;

/** Keeps a link as busy as the window allows, and judges the second half. `rate` is in bytes per millisecond. */
function simulate(rate, delayOf, idleAtFirst = 0) {
  let [now, linkFreeAt, sent, halfTime] = [0, idleAtFirst, 0, 0];
  const window = new LinkWindow(64 * MiB, { now: () => now });
  const flying = [];
  const waits = [];
  for (let call = 0; call < CALLS; call++) {
    while (window.hasRoom) {
      linkFreeAt = Math.max(linkFreeAt, now) + MiB / rate;
      flying.push({ leave: window.enter(MiB, true), answeredAt: linkFreeAt + delayOf(sent++) });
    }
    if (call === CALLS / 2) halfTime = now;
    if (call >= CALLS / 2) waits.push(linkFreeAt - now);
    const { leave, answeredAt } = flying.shift();
    now = Math.max(now, answeredAt);
    leave();
  }
  const queueing = waits.reduce((sum, wait) => sum + wait) / waits.length;
  return { use: ((CALLS / 2) * MiB) / (now - halfTime) / rate, queueing };
}

test.for([
  ['100 Mbit/s at 20 ms', 12_500, 20],
  ['1 Gbit/s at 2 ms', 125_000, 2],
  ['1 Gbit/s at 100 ms', 125_000, 100],
  ['10 Gbit/s at 30 ms', 1_250_000, 30],
])('the window fills a link of %s, and queues little on it', ([, rate, roundTrip]) => {
  const { use, queueing } = simulate(rate, () => roundTrip);
  expect(use).toBeGreaterThan(0.95);
  expect(queueing).toBeLessThan(roundTrip / 2 + 4 + (2.5 * MiB) / rate);
});

test('first calls that were held up do not make a standing queue pass for the delay', () => {
  const { use, queueing } = simulate(125_000, () => 2, 40);
  expect(use).toBeGreaterThan(0.95);
  expect(queueing).toBeLessThan((3 * MiB) / 125_000);
});

test('it fills the link again, within a few dips, when the server has become slower', () => {
  expect(simulate(1_250_000, (call) => (call < 500 ? 0.2 : 30)).use).toBeGreaterThan(0.95);
});
