// Many locks, 20 ms from a server whose lease is 15 s, outlive a recall and a restart.
import { join } from 'node:path';
import { expect } from 'vitest';
import { outcome, program } from '../faults/tools.ts';
import { mount, startProxy, waitFor } from '../support/index.js';

/** For each file its descriptors, how many of them own locks, and the ranges of each owner. */
export const SHAPES = {
  '10,000 ranges of one owner': { files: 1, descriptors: 1, owners: 1, ranges: 10_000 },
  'one lock and 1,000 descriptors': { files: 1, descriptors: 1000, owners: 1, ranges: 1 },
  '10,000 ranges of 1,000 owners': { files: 1, descriptors: 1000, owners: 1000, ranges: 10 },
  '10,000 ranges in 500 files': { files: 500, descriptors: 1, owners: 1, ranges: 20 },
};

/** Ganesha and knfsd take quadratic time for the locks of one file, so they get one smaller mixture of the last two. */
export const FEWER_SHAPES = {
  ...Object.fromEntries(Object.entries(SHAPES).slice(0, 2)),
  '2,000 ranges of 400 owners in 50 files': { files: 50, descriptors: 8, owners: 8, ranges: 5 },
};

const ROUND_TRIP = 20;
/** How many of the ranges another client tries. */
const SAMPLES = 200;
const BY_DESCRIPTION = { owner: 'description' };

const times = (count: number) => Array.from({ length: count }, (_, index) => index);

async function takeLocks(server, shape, delegated: boolean) {
  await server.run(`seq 0 ${shape.files - 1} | xargs touch; touch probe`);
  const proxy = await startProxy(server);
  const [a, b] = await Promise.all([mount(proxy), mount(server, { options: 'nodeleg' })]);
  // A server grants no delegation until it has tried the backchannel.
  if (delegated) {
    await waitFor(async () => {
      proxy.reset();
      await a.run(': <>probe');
      return proxy.count('OPEN') === 0;
    });
  }
  const holder = program();
  const locks = [];
  for (const file of times(shape.files)) {
    const open = () => holder.call('openSync', join(a.path, `${file}`), 'r+');
    const descriptors = await Promise.all(times(shape.descriptors).map(open));
    // The last descriptors, which a client that goes in order would reach last.
    for (const [index, descriptor] of descriptors.slice(-shape.owners).entries()) {
      for (const range of times(shape.ranges))
        locks.push({ file, descriptor, start: 2 * (range * shape.owners + index) });
    }
  }
  const take = ({ descriptor, start }) => holder.call('lock', descriptor, 'write', start, 1, BY_DESCRIPTION);
  await Promise.all(locks.map(take));
  if (delegated) expect(proxy.count('LOCK')).toBe(0);
  proxy.reset();
  proxy.delay = ROUND_TRIP;
  return { proxy, a, b, holder, locks };
}

async function expectAllHeld({ proxy, a, b, holder, locks }, shape) {
  const rival = program();
  const step = Math.ceil(locks.length / SAMPLES);
  const samples = locks.filter((_, index) => index % step === 0 || index === locks.length - 1);
  const descriptors = new Map();
  const tryLock = async ({ file, start }) => {
    if (!descriptors.has(file))
      descriptors.set(file, await rival.call('openSync', join(b.path, `${file}`), 'r+'));
    return outcome(rival.call('lock', descriptors.get(file), 'write', start, 1));
  };
  for (const lock of samples) {
    expect(await tryLock(lock)).toBe('EAGAIN');
    expect(await tryLock({ ...lock, start: lock.start + 1 })).toBe('ok');
  }
  const { descriptor, start } = locks.at(-1);
  await holder.call('writeSync', descriptor, 'x', start);
  await holder.call('fsyncSync', descriptor);
  expect(a.log()).not.toMatch(/lost a lock|revoked/);
  expect(proxy.count('LOCK')).toBeGreaterThanOrEqual(locks.length);
  expect(proxy.count('OPEN')).toBeGreaterThanOrEqual(shape.files * (shape.descriptors - 1));
  const calls = proxy.calls.filter(
    ({ operations }) => operations.includes('LOCK') || operations.includes('OPEN'),
  );
  expect(calls.length).toBeLessThan(2 * shape.files + (locks.length + 2 * shape.descriptors) / 10);
  proxy.delay = 0;
  await Promise.all([holder.kill(), rival.kill()]);
  await Promise.all([a.unmount(), b.unmount()]);
}

export async function locksOutliveRecall(server, shape) {
  const held = await takeLocks(server, shape, true);
  await held.b.run(`seq 0 ${shape.files - 1} | xargs -P 25 -n 20 cat`);
  await expectAllHeld(held, shape);
}

export async function locksOutliveRestart(server, shape) {
  const held = await takeLocks(server, shape, false);
  await server.restart();
  await Promise.all([held.a.run('touch from-a'), held.b.run('touch from-b')]);
  await expectAllHeld(held, shape);
}
