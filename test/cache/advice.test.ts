import { expect, test } from 'vitest';
import { adviceOf, type Hint } from '../../src/base/advice.ts';
import { type FakeFile, FakeServer, KIB, MIB, settle } from './fake-server.ts';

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
  'nothing is read ahead into a range under %s',
  async (hint) => {
    const server = new FakeServer();
    const file = server.file(64 * MIB);
    advise(file, hint, 4 * MIB, 0);
    await file.scan(0, 8 * MIB);
    expect(server.bytesOf('read')).toBe(8 * MIB);
    expect(server.of('read').filter((call) => call.offset >= 4 * MIB)).toHaveLength(32);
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
