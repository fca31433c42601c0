import { expect, test } from 'vitest';
import { DIRTY_AGE_MILLISECONDS } from '../../src/cache/write-behind.ts';
import { FakeServer, KIB, MIB, settle } from './fake-server.ts';

const summary = (server: FakeServer) =>
  server.calls.map(({ kind, offset, length, stable }) =>
    kind === 'commit' ? kind : `${stable ? 'stable ' : ''}${kind} ${offset}+${length}`,
  );

test('small writes merge into one stable WRITE with no COMMIT, sent before flush returns', async () => {
  const server = new FakeServer();
  const file = server.file();
  for (let line = 0; line < 1000; line++) file.put(line * 10, '123456789\n');
  expect(file.cached.flushIsOneWrite).toBe(true);
  const flushing = file.cached.flush();
  expect(summary(server)).toEqual(['stable write 0+10000']);
  await flushing;
  expect([server.calls.length, file.cached.unflushed]).toEqual([1, false]);
});

test('only the written bytes go out, and nothing is read for them', async () => {
  const server = new FakeServer();
  const file = server.file(MIB);
  file.put(5, 'a');
  file.put(7, 'b');
  expect(file.cached.flushIsOneWrite).toBe(false);
  await file.cached.flush();
  expect(summary(server)).toEqual(['write 5+1', 'write 7+1', 'commit']);
});

test('a large file has several whole blocks in flight before its flush, and one COMMIT', async () => {
  const server = new FakeServer();
  server.held = true;
  const file = server.file();
  for (let at = 0; at < 16 * MIB; at += 4 * KIB) file.put(at, Buffer.alloc(4 * KIB));
  expect(server.pending.size).toBeGreaterThanOrEqual(4);
  await Promise.all([file.cached.flush(), server.drain()]);
  expect(summary(server)).toEqual([
    ...Array.from({ length: 16 }, (_, n) => `write ${n * MIB}+${MIB}`),
    'commit',
  ]);
});

test('files that are appended to in turns are still sent in few pieces', async () => {
  const server = new FakeServer();
  const files = [server.file(), server.file(), server.file()];
  for (let at = 0; at < 2 * MIB; at += 4 * KIB) for (const file of files) file.put(at, Buffer.alloc(4 * KIB));
  expect(server.calls.length).toBeGreaterThan(0);
  expect(Math.max(...server.calls.map((call) => call.parts.length))).toBeLessThanOrEqual(16);
});

test('dirty data becomes stable by itself at the age limit, however often it is rewritten', async () => {
  const server = new FakeServer();
  const file = server.file();
  for (let tenth = 0; tenth < 10; tenth++) {
    expect(server.calls).toEqual([]);
    file.put(0, 'data');
    server.clock.pass(DIRTY_AGE_MILLISECONDS / 10);
  }
  await settle();
  expect([summary(server), file.cached.unflushed]).toEqual([['stable write 0+4'], false]);
});

test('a writer that never pauses cannot keep a flush waiting', async () => {
  const server = new FakeServer();
  server.held = true;
  const file = server.file();
  file.put(0, 'a');
  file.put(10, 'b');
  let flushed = false;
  file.cached.flush().then(() => (flushed = true));
  for (let trip = 0; trip < 2; trip++) {
    file.put(0, 'again and again');
    await server.roundTrip();
  }
  expect(flushed).toBe(true);
});

test('a server that restarts before every COMMIT gets stable WRITEs in the end', async () => {
  const server = new FakeServer();
  server.watch = (call) => call.kind === 'commit' && server.restart();
  const file = server.file(0, { stored: 3 });
  file.put(0, 'a');
  file.put(2, 'c');
  await file.cached.flush();
  expect(`${file.durable}`).toBe('a\0c');
  expect(server.cache.stats().rewrittenBytes).toBe(4);
});

test.each(['write', 'commit'])('a failed %s is reported before the flush ends', async (kind) => {
  const server = new FakeServer();
  const full = new Error('full');
  server.watch = (call) => call.kind === kind && call.fail(full);
  const file = server.file();
  file.put(0, Buffer.alloc(MIB + 1));
  await file.cached.flush();
  expect(file.failures).toContain(full);
  expect([file.cached.unflushed, file.cached.empty]).toEqual([false, true]);
});

test('data that was on its way at an invalidation is not kept once it is stable', async () => {
  const server = new FakeServer();
  server.held = true;
  const file = server.file(0, { stored: 4 });
  file.put(0, 'ours');
  const flushing = file.cached.flush();
  server.calls[0].run();
  file.content.write('hers');
  file.cached.invalidate();
  await Promise.all([flushing, server.drain()]);
  server.held = false;
  expect(`${await file.get(0, 4)}`).toBe('hers');
});

test('writers wait when the cache is full, and reads go on meanwhile', async () => {
  const server = new FakeServer(16 * MIB);
  server.held = true;
  const file = server.file();
  let waiting: Promise<void> | undefined;
  for (let at = 0; waiting === undefined; at += MIB) waiting = file.put(at, Buffer.alloc(MIB));
  expect(server.cache.stats().dirtyBytes).toBeLessThan(12 * MIB);
  const reading = server.file(100).get(0, 100);
  server.of('read')[0].answer();
  expect(await reading).toHaveLength(100);
  await Promise.all([waiting, server.drain()]);
});

test('a discard ends the waits of its file, and a late reply brings nothing back', async () => {
  const server = new FakeServer(MIB);
  server.held = true;
  const file = server.file();
  const waits = [file.put(0, Buffer.alloc(2 * MIB)), file.cached.flush()];
  file.cached.discard();
  await Promise.all(waits);
  await server.drain();
  expect(server.of('commit')).toEqual([]);
  expect(server.cache.stats()).toMatchObject({ cachedBytes: 0, dirtyBytes: 0 });
});

test('direct writes go side by side with no copy, except those that overlap', async () => {
  const server = new FakeServer();
  server.held = true;
  const { cached } = server.file();
  const data = Buffer.alloc(4 * KIB);
  const writes = Array.from({ length: 32 }, (_, n) => cached.writeDirect('ann', BigInt(n * 4 * KIB), data));
  writes.push(cached.writeDirect('ann', 100n, data));
  expect(server.pending.size).toBe(32);
  expect(server.calls.every((call) => call.stable && call.parts[0].buffer === data.buffer)).toBe(true);
  await Promise.all([...writes, server.drain()]);
  expect(summary(server).slice(32)).toEqual(['stable write 100+4096']);
});

test('writes that are each followed by a flush go side by side', async () => {
  const server = new FakeServer();
  server.held = true;
  const file = server.file();
  const flushes = Array.from(
    { length: 16 },
    (_, n) => file.put(n * 8 * KIB, 'record') ?? file.cached.flush(),
  );
  await server.roundTrip();
  await Promise.all(flushes);
  expect(server.calls).toHaveLength(16);
});
