import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { PageCache } from '../../src/cache/page-cache.ts';
import { abandon, preferHugePages } from '../../src/sys/memory.ts';
import { couldAllocate } from '../../src/sys/process/address-space.ts';
import { KIB, MIB, SteppedClock, seeded, settle } from './fake-server.ts';

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc');

function memoryInUse() {
  collectGarbage();
  collectGarbage();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

/** It remembers nothing but totals, so that the memory in use is the cache's. */
function countingIo() {
  const io = {
    readSize: MIB,
    writeSize: MIB,
    written: 0,
    inFlight: 0,
    mostInFlight: 0,
    size: () => 1n << 40n,
    read: async (_who, _offset, into) => ({ count: into.length, eof: false }),
    async write(_who, _offset, parts, stable) {
      io.mostInFlight = Math.max(io.mostInFlight, ++io.inFlight);
      await settle();
      io.inFlight--;
      const count = parts.reduce((sum, part) => sum + part.length, 0);
      io.written += count;
      return { count, stable, verifier: '' };
    },
    commit: async () => '',
    advise() {},
    writeFailed: (error) => expect.unreachable(error),
  };
  return io;
}

test.each([1, 4 * KIB])(
  '100,000 scattered writes of %i bytes stay within the cache, records included',
  async (length) => {
    const before = memoryInUse();
    const cache = new PageCache({ bytes: 64 * MIB, clock: new SteppedClock() });
    const io = countingIo();
    const file = cache.file(io);
    const data = Buffer.alloc(length);
    for (let count = 1; count <= 100_000; count++) {
      await file.write('ann', BigInt((count * 7919) % 100_003) * 8192n, data);
      if (count % 25_000 === 0) expect(memoryInUse() - before).toBeLessThan(65 * MIB);
    }
    await file.flush();
    expect(io.written).toBe(100_000 * length);
    expect(io.mostInFlight).toBeLessThan(200);
  },
);

test('small writes all over cached data cannot cut it into more records than there is room for', async () => {
  const before = memoryInUse();
  const file = new PageCache({ bytes: 32 * MIB, clock: new SteppedClock() }).file(countingIo());
  const reader = file.reader('ann');
  const random = seeded(1);
  await reader.read(0n, MIB, () => {});
  for (let count = 0; count < 50_000; count++) {
    const offset = BigInt(random(MIB));
    await file.write('ann', offset, Buffer.of(1));
    await reader.read(offset + 1n, 1, () => {});
  }
  expect(memoryInUse() - before).toBeLessThan(33 * MIB);
  await file.flush();
});

test('100,000 files that were written cost under 256 bytes each beyond the cache', async () => {
  const before = memoryInUse();
  const clock = new SteppedClock();
  const cache = new PageCache({ bytes: 64 * MIB, clock });
  const io = countingIo();
  const data = Buffer.alloc(4 * KIB);
  const files = Array.from({ length: 100_000 }, () => cache.file(io));
  for (const file of files) await file.write('ann', 0n, data);
  clock.pass(60_000);
  while (cache.stats().dirtyBytes > 0) await settle();
  expect(io.written).toBe(100_000 * data.length);
  expect(io.mostInFlight).toBeLessThan(200);
  expect(memoryInUse() - before).toBeLessThan(64 * MIB + 256 * files.length);
  for (const file of files) file.discard();
  expect(cache.stats().cachedBytes).toBe(0);
});

test('memory goes back to the system when files are forgotten, and the rest of the cache is unharmed', async () => {
  const memory = { couldAllocate, preferHugePages, abandon };
  const cache = new PageCache({ bytes: 256 * MIB, clock: new SteppedClock(), memory });
  const [small, large] = [cache.file(countingIo()), cache.file(countingIo())];
  const data = Buffer.alloc(MIB, 'x');
  for (let round = 0; round < 2; round++) {
    for (let block = 0; block < 200; block++) large.fill(BigInt(block * MIB), data);
    small.fill(0n, Buffer.from('kept'));
    const before = process.memoryUsage.rss();
    large.discard();
    expect(before - process.memoryUsage.rss()).toBeGreaterThan(100 * MIB);
  }
  let seen = '';
  await small.reader('ann').read(0n, 4, (parts) => (seen = parts.join('')));
  expect(seen).toBe('kept');
});
