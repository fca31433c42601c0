import { expect, test, vi } from 'vitest';
import { WaitingRequests } from '../../src/fuse/kernel/waiting-requests.ts';
import { manualClock } from '../rpc/manual-clock.ts';

function oneWait({ pid = 11, onSignal = undefined } = {}) {
  const clock = manualClock();
  const world = { responding: true, fates: { 10: 'running', 11: 'running' } };
  const threadState = vi.fn((id) => world.fates[id] && { processId: 10, fate: world.fates[id] });
  const waiting = new WaitingRequests({ clock, serverResponding: () => world.responding, threadState });
  const waiter = { unique: 2, pid, onSignal, refuse: vi.fn(() => waiting.remove(waiter)) };
  waiting.add(waiter);
  const passSecond = async () => {
    for (let step = 0; step < 10; step++) await clock.advance(100);
  };
  return { world, waiting, refuse: waiter.refuse, threadState, passSecond };
}

test('a handled signal ends no wait, and a fatal one that comes later without an INTERRUPT does', async () => {
  const { world, waiting, refuse, passSecond } = oneWait();
  waiting.interrupt(2);
  await passSecond();
  expect(refuse).not.toHaveBeenCalled();
  world.fates[11] = 'killed';
  await passSecond();
  expect(refuse.mock.calls).toEqual([['EINTR']]);
});

test('any signal reaches a wait for a lock at once', () => {
  const onSignal = vi.fn();
  oneWait({ onSignal }).waiting.interrupt(2);
  expect(onSignal).toHaveBeenCalledOnce();
});

test('an exiting process waits while the server answers, and no longer', async () => {
  const { world, refuse, passSecond, threadState } = oneWait();
  world.fates[11] = 'exiting';
  await passSecond();
  expect(threadState).not.toHaveBeenCalled();
  expect(refuse).not.toHaveBeenCalled();
  world.responding = false;
  await passSecond();
  expect(refuse.mock.calls).toEqual([['EINTR']]);
});

test('asynchronous I/O outlives the thread that began it, but not its process', async () => {
  const { world, refuse, passSecond } = oneWait();
  world.responding = false;
  await passSecond();
  world.fates[11] = undefined;
  await passSecond();
  expect(refuse).not.toHaveBeenCalled();
  world.fates[10] = 'exiting';
  await passSecond();
  expect(refuse).toHaveBeenCalledOnce();
});

test("the kernel's own write-back is never given up on", async () => {
  const { world, refuse, passSecond } = oneWait({ pid: 0 });
  world.responding = false;
  await passSecond();
  expect(refuse).not.toHaveBeenCalled();
});
