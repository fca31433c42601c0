import { expect, test } from 'vitest';
import { adviceOf } from '../../src/base/advice.ts';
import { FakeServer, KIB, MIB, seeded, settle } from './fake-server.ts';

const ignore = () => {};

test('a hit sends nothing and needs no promise', async () => {
  const server = new FakeServer();
  const file = server.file(8 * KIB, { stored: 8 * KIB });
  expect(await file.get(100, 20 * KIB)).toEqual(file.content.subarray(100));
  expect(file.cached.reader('ann').read(200n, 100, ignore)).toBeUndefined();
  expect(server.calls).toHaveLength(1);
  expect(server.cache.stats()).toMatchObject({ hits: 1, misses: 1, cachedBytes: 8 * KIB - 100 });
});

test('random reads of 4 KiB fetch 4 KiB each, and the server is told once', async () => {
  const server = new FakeServer();
  const file = server.file(1024 * MIB);
  const reader = file.cached.reader('ann');
  const random = seeded(1);
  for (let count = 0; count < 2000; count++) await reader.read(BigInt(random(262_144) * 4096), 4096, ignore);
  expect(server.bytesOf('read')).toBeLessThanOrEqual(2000 * 4096);
  expect(file.told).toEqual([{ offset: 0n, length: 0n, advice: adviceOf('random') }]);
});

test('a stream of small reads is fetched once, in large READs, and the server is told once', async () => {
  const server = new FakeServer();
  const file = server.file(100 * MIB);
  await file.scan(0, 100 * MIB, 4 * KIB);
  expect(server.bytesOf('read')).toBe(100 * MIB);
  expect(server.calls.length).toBeLessThan(125);
  expect(server.cache.stats().readAheadWastedBytes).toBe(0);
  expect(file.told.map(({ advice }) => advice)).toEqual([adviceOf('sequential_cache')]);
});

test('streams that share a descriptor, and reads that come a little out of order, get read-ahead', async () => {
  const server = new FakeServer();
  const reader = server.file(1024 * MIB).cached.reader('ann');
  for (let step = 0; step < 256; step++) {
    const block = step < 4 ? step : step ^ 1;
    for (const base of [0, 300, 600])
      await reader.read(BigInt(base * MIB + block * 128 * KIB), 128 * KIB, ignore);
  }
  expect(server.cache.stats().misses).toBeLessThan(10);
});

/** Streams through a link that moves 1 MiB in `perMebibyte` ms, and yields the most MiB in flight at the end. */
async function depthOn(roundTrip: number, perMebibyte: number) {
  const server = new FakeServer(256 * MIB);
  server.held = true;
  let linkFree = 0;
  const due = [];
  server.watch = (call) => {
    linkFree = Math.max(linkFree, server.clock.time) + (call.length / MIB) * perMebibyte;
    due.push({ time: linkFree + roundTrip, call });
  };
  const scanning = server.file(600 * MIB).scan(0, 600 * MIB, MIB);
  let depth = 0;
  while (due.length > 0) {
    if (server.calls.length > 400) depth = Math.max(depth, due.length);
    const { time, call } = due.shift();
    server.clock.time = time;
    call.answer();
    await settle();
  }
  await scanning;
  return depth;
}

test('read-ahead grows to fill a link with a long delay, and builds no long queue on a slow one', async () => {
  expect(await depthOn(40, 1)).toBeGreaterThanOrEqual(40);
  expect(await depthOn(2, 10)).toBeLessThanOrEqual(6);
});

test('what the server lacks below the size reads as zeros, not as what the memory held', async () => {
  const file = new FakeServer().file(10, { stored: KIB });
  file.put(500, 'end');
  const hole = Buffer.alloc(490);
  expect(await file.get(0, KIB)).toEqual(
    Buffer.concat([file.content.subarray(0, 10), hole, Buffer.from('end')]),
  );
});

test('a READ that was in flight at an invalidation is not kept', async () => {
  const server = new FakeServer();
  const file = server.file(100, { stored: 100 });
  server.held = true;
  const early = file.get(0, 100);
  server.calls[0].run();
  file.content.fill('n');
  file.cached.invalidate();
  const late = file.get(0, 100);
  await server.drain();
  await early;
  expect(`${await late}${await file.get(0, 100)}`).toBe('n'.repeat(200));
});

test('a read does not inherit the refusal of another user', async () => {
  const server = new FakeServer();
  const file = server.file(100, { stored: 100 });
  server.held = true;
  const refused = expect(file.get(0, 100, file.cached.reader('bob'))).rejects.toThrow('refused');
  const allowed = file.get(0, 100);
  server.calls[0].fail(new Error('refused'));
  await server.drain();
  await refused;
  expect(await allowed).toEqual(file.content);
});

test('a server that keeps sending nothing gives EIO', async () => {
  const server = new FakeServer();
  server.watch = (call) => call.run(0);
  const file = server.file(100);
  await expect(file.get(0, 100)).rejects.toMatchObject({ code: 'EIO' });
  file.put(0, 'x');
  await file.cached.flush();
  expect(file.failures).toMatchObject([{ code: 'EIO' }]);
});

test('closing waits for the read-ahead in flight', async () => {
  const server = new FakeServer();
  server.held = true;
  const reader = server.file(100 * MIB).cached.reader('ann');
  reader.read(0n, MIB, ignore);
  let closed = false;
  reader.close().then(() => (closed = true));
  server.calls[0].answer();
  await settle();
  expect([closed, server.pending.size > 0]).toEqual([false, true]);
  await server.roundTrip();
  expect([closed, server.pending.size]).toEqual([true, 0]);
});

test('more reads at once than the cache has room for wait their turn', async () => {
  const server = new FakeServer(8 * MIB);
  server.held = true;
  const { cached } = server.file(1024 * MIB);
  const reads = Array.from({ length: 100 }, (_, n) => cached.readDirect('ann', BigInt(n * MIB), MIB, ignore));
  expect(server.bytesOf('read')).toBeLessThan(8 * MIB);
  await server.drain();
  await Promise.all(reads);
  expect(server.bytesOf('read')).toBe(100 * MIB);
  expect(cached.empty).toBe(true);
});

test('offered bytes are served, but never cover written ones', async () => {
  const server = new FakeServer();
  const file = server.file(8);
  file.cached.fill(0n, Buffer.from('abcd'));
  file.put(4, 'WXYZ');
  file.cached.fill(4n, Buffer.from('efgh'));
  expect(`${await file.get(0, 8)}`).toBe('abcdWXYZ');
  expect(server.calls).toEqual([]);
});
