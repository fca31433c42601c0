import { expect, test } from 'vitest';
import { adviceOf, type Hint, INFERRED } from '../../src/base/advice.ts';
import { type FakeFile, FakeServer, KIB, MIB, seeded, settle } from './fake-server.ts';

const ignore = () => {};
const advise = (file: FakeFile, hint: Hint, offset = 0, length = 0) =>
  file.cached.advise('ann', BigInt(offset), BigInt(length), adviceOf(hint));

/** The bytes that reading the whole file fetches. */
async function fetchedBy(file: FakeFile) {
  const before = file.server.bytesOf('read');
  await file.scan();
  return file.server.bytesOf('read') - before;
}

test.each(['sequential_cache', 'sequential_dontcache'] as const)(
  '%s opens the full window at once',
  (hint) => {
    const server = new FakeServer();
    const file = server.file(1024 * MIB);
    advise(file, hint);
    file.cached.reader('ann').read(BigInt(MIB), 4 * KIB, ignore);
    expect(server.bytesOf('read')).toBeGreaterThanOrEqual(8 * MIB);
    expect(server.calls.every((call) => call.advice === adviceOf(hint))).toBe(true);
  },
);

test.each([
  ['sequential_dontcache', 0],
  ['sequential_cache', 32 * MIB],
] as const)('after a long scan under %s, a hot file fetches %i bytes', async (hint, fetched) => {
  const server = new FakeServer(64 * MIB);
  const [hot, large] = [server.file(32 * MIB), server.file(1024 * MIB)];
  await hot.scan();
  advise(large, hint);
  expect(await fetchedBy(large)).toBe(1024 * MIB);
  expect(await fetchedBy(hot)).toBe(fetched);
});

test('with no hint, a scan of a file far larger than the cache evicts nothing either', async () => {
  const server = new FakeServer(64 * MIB);
  const hot = server.file(32 * MIB);
  await hot.scan();
  expect([await fetchedBy(server.file(256 * MIB)), await fetchedBy(hot)]).toEqual([256 * MIB, 0]);
});

test('neither writing nor reading the hot file itself under sequential_dontcache evicts it', async () => {
  const server = new FakeServer(64 * MIB);
  const [hot, backup] = [server.file(32 * MIB), server.file()];
  await hot.scan();
  advise(backup, 'sequential_dontcache');
  const block = Buffer.alloc(MIB);
  for (let at = 0; at < 200 * MIB; at += MIB) await backup.put(at, block);
  await backup.cached.flush();
  advise(hot, 'sequential_dontcache');
  expect([await fetchedBy(hot), await fetchedBy(hot), backup.cached.empty]).toEqual([0, 0, true]);
});

test.each(['random', 'intent_to_write'] as const)(
  'a short run is not read ahead in a range under %s, and a long one is',
  async (hint) => {
    const server = new FakeServer();
    const file = server.file(64 * MIB);
    advise(file, hint, 4 * MIB, 0);
    await file.scan(0, 4 * MIB);
    await file.scan(8 * MIB, 8 * MIB + 256 * KIB, 8 * KIB);
    expect(server.bytesOf('read')).toBe(4 * MIB + 256 * KIB);
    server.calls.length = 0;
    await file.scan(16 * MIB, 64 * MIB, 8 * KIB);
    expect(server.calls.length).toBeLessThan(48 + 45);
  },
);

test('after prefetch, reading the range sends no READ, and its other hints still hold', async () => {
  const server = new FakeServer();
  const file = server.file(100 * MIB);
  advise(file, 'random');
  await advise(file, 'prefetch', 1000, 40 * MIB);
  expect(server.bytesOf('read')).toBe(40 * MIB);
  await file.scan(1000, 1000 + 40 * MIB);
  expect(server.bytesOf('read')).toBe(40 * MIB);
  expect(file.cached.adviceAt(1000n)).toBe(adviceOf('random', 'prefetch'));
});

test('no read-ahead, here or above, runs past the end of a prefetched range', async () => {
  const server = new FakeServer();
  const file = server.file(100 * MIB);
  await advise(file, 'prefetch', MIB, 8 * MIB);
  expect(file.cached.limitsReadAhead).toBe(true);
  await file.scan(MIB, 9 * MIB);
  expect([server.bytesOf('read'), file.cached.limitsReadAhead]).toEqual([8 * MIB, false]);
});

test('a prefetch larger than the cache keeps its beginning', async () => {
  const server = new FakeServer(16 * MIB);
  const file = server.file(1024 * MIB);
  await advise(file, 'prefetch');
  expect(server.cache.stats()).toMatchObject({ evictions: 0, cachedBytes: server.bytesOf('read') });
  expect(server.bytesOf('read')).toBeGreaterThan(12 * MIB);
});

test('a prefetch that is advised before the file is open starts when it is', async () => {
  const server = new FakeServer();
  const file = server.file(8 * MIB);
  await file.cached.advise(undefined, 0n, 0n, adviceOf('prefetch'));
  expect(server.calls).toEqual([]);
  file.cached.reader('bob');
  await settle();
  expect([server.bytesOf('read'), server.calls[0].who]).toEqual([8 * MIB, 'bob']);
});

test('prefetch_opportunistic uses idle slots and free memory only', async () => {
  const server = new FakeServer(64 * MIB);
  const [hot, other] = [server.file(40 * MIB), server.file(40 * MIB)];
  await hot.scan();
  server.calls.length = 0;
  await advise(other, 'prefetch_opportunistic');
  expect(new Set(server.calls.map((call) => call.urgency))).toEqual(new Set(['idle']));
  expect(await fetchedBy(hot)).toBe(0);
});

test('a real read does not wait for an opportunistic one', async () => {
  const server = new FakeServer();
  server.held = true;
  const file = server.file(8 * MIB);
  advise(file, 'prefetch_opportunistic');
  const reading = file.get(0, 4 * KIB);
  server.calls.find((call) => call.urgency === 'normal').answer();
  expect(await reading).toHaveLength(4 * KIB);
});

test('clean data under intent_to_write goes before older data', async () => {
  const server = new FakeServer(64 * MIB);
  const [old, doomed, last] = [server.file(24 * MIB), server.file(24 * MIB), server.file(24 * MIB)];
  await old.scan();
  await doomed.scan();
  advise(doomed, 'intent_to_write');
  await last.scan();
  expect(await fetchedBy(old)).toBe(0);
});

test.each(['before', 'after'])(
  'recently_used, given %s a file is read, keeps it through a scan',
  async (when) => {
    const server = new FakeServer(64 * MIB);
    const hot = server.file(32 * MIB);
    if (when === 'after') await hot.scan();
    advise(hot, 'recently_used');
    if (when === 'before') await hot.scan();
    expect(await fetchedBy(server.file(100 * MIB))).toBe(100 * MIB);
    expect(await fetchedBy(hot)).toBe(0);
  },
);

test('the server hears of a range that keeps hitting, now and then', async () => {
  const server = new FakeServer();
  const file = server.file(MIB);
  const reader = file.cached.reader('ann');
  for (let count = 0; count < 1000; count++) await reader.read(8192n, 4096, ignore);
  expect(file.told).toEqual([{ offset: 8192n, length: 4096n, advice: adviceOf('recently_used') }]);
});

test('too many advised ranges are refused and change nothing, but prefetches never are', () => {
  const file = new FakeServer().file();
  for (let range = 0; range < 2000; range++) advise(file, 'prefetch', range * 2, 1);
  let range = 0;
  expect(() => {
    for (; ; range++) advise(file, 'random', range * 2, 1);
  }).toThrow(/advice for 1024 ranges already; advise larger/);
  expect(file.cached.adviceAt(BigInt(range * 2))).toBe(0);
  expect(file.cached.adviceAt(BigInt(range * 2 - 2))).toBe(adviceOf('random'));
});

test('under random, runs of one length are each fetched at their first read, and to the byte', async () => {
  const server = new FakeServer();
  const file = server.file(1024 * MIB);
  advise(file, 'random');
  const reader = file.cached.reader('ann');
  for (let run = 0; run < 100; run++) {
    for (let page = 0; page < 8; page++)
      await reader.read(BigInt(run * 8 * MIB + page * 8 * KIB), 8 * KIB, ignore);
  }
  expect(server.bytesOf('read')).toBe(100 * 64 * KIB);
  expect(server.cache.stats().misses).toBe(4 * 8 + 96);
});

test("a file under random that mostly hits is left to the kernel's pages again", async () => {
  const file = new FakeServer().file(16 * MIB);
  advise(file, 'random');
  expect(file.cached.limitsReadAhead).toBe(true);
  await file.scan(0, 16 * MIB, 8 * KIB);
  expect(file.cached.limitsReadAhead).toBe(false);
});

test.each(['sequential_cache', 'sequential_dontcache'] as const)(
  'random reads under %s soon stop fetching whole windows',
  async (hint) => {
    const server = new FakeServer();
    const file = server.file(4096 * MIB);
    advise(file, hint);
    const [reader, random] = [file.cached.reader('ann'), seeded(1)];
    for (let count = 0; count < 500; count++) await reader.read(BigInt(random(4096) * MIB), 4 * KIB, ignore);
    expect(server.bytesOf('read')).toBeLessThan(12 * MIB);
  },
);

test('a scan under intent_to_write fetches each byte once, though the cache is full', async () => {
  const server = new FakeServer(64 * MIB);
  await server.file(64 * MIB).scan();
  const file = server.file(32 * MIB);
  advise(file, 'intent_to_write');
  expect(await fetchedBy(file)).toBe(32 * MIB);
});

test('a scan under intent_to_write evicts what it has read before older data', async () => {
  const server = new FakeServer(64 * MIB);
  const [old, doomed] = [server.file(24 * MIB), server.file(96 * MIB)];
  await old.scan();
  advise(doomed, 'intent_to_write');
  expect([await fetchedBy(doomed), await fetchedBy(old)]).toEqual([96 * MIB, 0]);
});

test('a scan of a huge file under recently_used does not evict the others that have the hint', async () => {
  const server = new FakeServer(64 * MIB);
  const [index, table] = [server.file(24 * MIB), server.file(512 * MIB)];
  for (const file of [index, table]) advise(file, 'recently_used');
  await index.scan();
  expect([await fetchedBy(table), await fetchedBy(index)]).toEqual([512 * MIB, 0]);
});

/** Caches about half of the 8 KiB pages of a file of 16 MiB, and yields the offsets of the others. */
async function cacheHalf(file: FakeFile) {
  const random = seeded(2);
  const pages = Array.from({ length: 2048 }, (_, page) => page * 8 * KIB);
  const cached = new Set(pages.filter(() => random(2)));
  for (const at of cached) if (at > 0) await file.get(at, 8 * KIB);
  file.server.calls.length = 0;
  return pages.filter((at) => !cached.has(at));
}

test('a partly cached file is scanned in large READs, which leave unflushed data alone', async () => {
  const server = new FakeServer();
  const file = server.file(16 * MIB, { stored: 16 * MIB });
  await cacheHalf(file);
  const expected = Buffer.from(file.content);
  file.put(5 * MIB + 100, 'unflushed');
  expected.write('unflushed', 5 * MIB + 100);
  await file.scan();
  expect(server.of('read').length).toBeLessThan(40);
  expect((await file.get(0, 16 * MIB)).equals(expected)).toBe(true);
  expect(server.cache.stats().cachedBytes).toBe(16 * MIB);
});

test('so it is when the kernel has the other pages, and asks only for the gaps', async () => {
  const server = new FakeServer();
  const file = server.file(16 * MIB);
  const gaps = await cacheHalf(file);
  const reader = file.cached.reader('ann');
  for (const at of gaps) await reader.read(BigInt(at), 8 * KIB, ignore);
  expect(server.calls.length).toBeLessThan(50);
});

test('after a drop, what was cached under recently_used comes back, and nothing else', async () => {
  const server = new FakeServer();
  const file = server.file(32 * MIB);
  advise(file, 'recently_used', 0, 24 * MIB);
  await cacheHalf(file);
  await file.get(30 * MIB, 8 * KIB);
  server.calls.length = 0;
  file.cached.invalidate();
  file.cached.refetch(() => 'ann');
  await settle();
  expect(server.calls.length).toBeLessThan(20);
  expect(server.bytesOf('read') / MIB).toBeCloseTo(16, 0);
});

test('a file that is dropped over and over is fetched again for only a tenth of the time', async () => {
  const server = new FakeServer();
  const file = server.file(MIB);
  advise(file, 'recently_used');
  await file.get(0, MIB);
  server.calls.length = 0;
  server.held = true;
  for (let drop = 0; drop < 100; drop++) {
    file.cached.invalidate();
    file.cached.refetch(() => 'ann');
    const sent = [...server.pending];
    server.clock.pass(10);
    for (const call of sent) call.answer();
    await settle();
  }
  expect(server.calls.length).toBeLessThanOrEqual(11);
  server.clock.pass(100);
  await server.drain();
  expect(server.cache.stats().cachedBytes).toBe(MIB);
});

test('READs and WRITEs carry what their pattern shows', async () => {
  const server = new FakeServer();
  const file = server.file(1024 * MIB);
  const last = () => server.calls.findLast((call) => call.kind !== 'commit').advice;
  const reader = file.cached.reader('ann');
  for (let page = 40; page > 0; page--) await reader.read(BigInt(page * 16 * MIB), 4 * KIB, ignore);
  expect(last()).toBe(adviceOf('random') | INFERRED);
  await file.scan(0, 8 * MIB);
  expect(last()).toBe(adviceOf('sequential_cache') | INFERRED);
  await file.put(0, Buffer.alloc(2 * MIB));
  await file.cached.flush();
  expect(last()).toBe(adviceOf('sequential_cache') | INFERRED);
  for (let page = 1; page < 40; page++) file.put(page * 16 * MIB, 'page');
  await file.cached.flush();
  expect(last()).toBe(adviceOf('random') | INFERRED);
});
