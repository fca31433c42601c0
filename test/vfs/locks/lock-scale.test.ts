// The work of locking grows with the number of locks, not with its square. V8 counts the blocks that run.
import { constants, writeFileSync } from 'node:fs';
import { Session } from 'node:inspector/promises';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';

// Only code that is loaded after this is counted block by block.
const inspector = new Session();
inspector.connect();
await inspector.post('Profiler.enable');
await inspector.post('Profiler.startPreciseCoverage', { callCount: true, detailed: true });
afterAll(() => inspector.disconnect());
const { inWorld } = await import('../../model/world.ts');

async function blocksRun() {
  const { result } = await inspector.post('Profiler.takePreciseCoverage');
  return result
    .filter(({ url }) => /src\/(vfs|base)\//.test(url))
    .flatMap(({ functions }) => functions.flatMap(({ ranges }) => ranges))
    .reduce((sum, { count }) => sum + count, 0);
}

const times = (count) => Array.from({ length: count }, (_, index) => BigInt(index));
const forever = () => new AbortController().signal;

/** The waiters take the lock in turn, each for long enough that the others could try. */
async function queueUp({ a, file, sleep }, count, rangeOf, holder = a, held = file) {
  await holder.lock(held, 'write');
  const done = times(count).map(async (index) => {
    const own = { ...file, owner: 100n + index };
    await a.lock(own, 'write', forever(), ...rangeOf(index));
    await sleep(1);
    await a.lock(own, 'unlock');
  });
  await sleep(count * 100);
  await holder.lock(held, 'unlock');
  await Promise.all(done);
}

const LOADS = {
  async 'ranges of one owner'({ a, file }, count) {
    for (const index of times(count)) await a.lock(file, 'read', undefined, 2n * index, 2n * index);
    const whole = { type: 'write', start: 0n, end: 1n << 40n, pid: 1 };
    for (const _ of times(count)) await a.fs.getlk(file.handle, file.owner, whole);
    for (const index of times(count)) await a.lock(file, 'unlock', undefined, 2n * index, 2n * index);
  },
  async 'owners that share a descriptor'({ a, file }, count) {
    for (const index of times(count))
      await a.lock({ ...file, owner: 100n + index }, 'write', undefined, index, index);
    for (const index of times(count))
      await a.lock({ ...file, owner: 100n + index }, 'read', undefined, 0n, 0n).catch(() => {});
    for (const index of times(count)) await a.fs.flush(file.handle, 100n + index);
  },
  async 'owners, and as many direct reads'({ a, file, server, sleep }, count) {
    for (const index of times(count)) await a.lock({ ...file, owner: 100n + index }, 'read');
    server.faults.recall();
    await sleep(1000);
    const reader = await a.open('f', constants.O_RDONLY | constants.O_DIRECT);
    for (const _ of times(count)) await a.fs.read(reader.handle, 0n, 1, reader.flags, () => {});
  },
  'waiters for one range': (world, count) => queueUp(world, count, () => [0n, 9n]),
  'waiters for ranges that overlap': (world, count) =>
    queueUp(world, count, (index) => [index, 9999n + index]),
  async "waiters for another client's lock"(world, count) {
    const held = await world.b.open('f', constants.O_RDWR);
    await queueUp(world, count, () => [0n, 9n], world.b, held);
  },
};

async function workFor(load, count) {
  let work;
  await inWorld({}, async (world) => {
    writeFileSync(join(world.directory, 'f'), 'text');
    const [a, b] = world.mounts.map(({ kernel }) => kernel);
    const file = await a.open('f', constants.O_RDWR);
    await blocksRun();
    await load({ ...world, a, b, file }, count);
    work = await blocksRun();
  });
  return work;
}

test.for(Object.keys(LOADS))('eight times the %s take about eight times the work', async (name) => {
  const [few, many] = [await workFor(LOADS[name], 100), await workFor(LOADS[name], 800)];
  // A logarithm adds about a third, and a square would give 64.
  expect(many / few).toBeLessThan(13);
});
