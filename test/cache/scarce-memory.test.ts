import { expect, onTestFinished, test, vi } from 'vitest';
import { FakeServer, MIB } from './fake-server.ts';

test('with no memory but the first slab, all of it unflushed, writers and readers wait and lose nothing', async () => {
  const server = new FakeServer(256 * MIB);
  const [written, read] = [server.file(0, { stored: 40 * MIB }), server.file(MIB, { stored: MIB })];
  const allocation = vi.spyOn(Buffer, 'allocUnsafeSlow').mockImplementation(() => {
    throw new RangeError('Array buffer allocation failed');
  });
  onTestFinished(() => allocation.mockRestore());
  server.held = true;
  const data = Buffer.alloc(40 * MIB, 'data');
  const writing = written.put(0, data);
  const reading = read.get(0, MIB);
  await server.drain();
  expect(allocation).toHaveBeenCalledWith(MIB);
  server.clock.pass(100);
  await Promise.all([writing, written.cached.flush(), server.drain()]);
  expect((await reading).equals(read.content)).toBe(true);
  expect(written.durable.equals(data)).toBe(true);
  expect(server.cache.stats().capacityBytes).toBe(32 * MIB);
});
