import { expect, test } from 'vitest';
import { LARGEST_KEPT } from '../../../src/rpc/rdma/kept-buffers.ts';
import { echo } from '../echo-service.ts';
import { connectedPair, MIB, pattern, settle } from './pair.ts';

test.each([
  [4096, 'a sink', 3],
  [4096, 'no sink', 2],
  [60_000, 'a sink', 3],
  [60_000, 'no sink', 2],
])(
  'a hundred calls of %i bytes with %s register one buffer for each of their %i chunks',
  async (size, how, chunks) => {
    const { client, clientEnd } = await connectedPair();
    const before = clientEnd.registrations;
    for (let seed = 0; seed < 100; seed++) {
      const { data } = await echo(
        client,
        pattern(size, seed),
        how === 'a sink' ? Buffer.alloc(size) : undefined,
      );
      expect(data.equals(pattern(size, seed))).toBe(true);
    }
    expect(clientEnd.registrations - before).toBe(chunks);
  },
);

test('a longer call registers its own memory each time', async () => {
  const { client, clientEnd } = await connectedPair();
  const [before, size] = [clientEnd.registrations, LARGEST_KEPT + 1];
  for (let round = 0; round < 3; round++) await echo(client, pattern(size), Buffer.alloc(size));
  expect([clientEnd.registrations - before, clientEnd.exposed]).toEqual([9, []]);
});

test('a server that writes into the buffers after its reply changes nothing that a caller has', async () => {
  const { client, clientEnd } = await connectedPair();
  const sink = Buffer.alloc(9000);
  const replies = [await echo(client, pattern(9000, 1), sink), await echo(client, pattern(9000, 1))];
  expect(clientEnd.exposed).toHaveLength(3);
  for (const { buffer } of clientEnd.exposed) buffer.fill(0xff);
  expect([sink, ...replies.map(({ data }) => data)]).toEqual(Array(3).fill(pattern(9000, 1)));
});

test("a server that only says that it wrote shows nothing of an earlier call's data", async () => {
  const { client, serverEnd } = await connectedPair();
  await echo(client, pattern(9000, 1), Buffer.alloc(9000));
  const postWrite = serverEnd.postWrite.bind(serverEnd);
  serverEnd.postWrite = (request, to) => postWrite({ ...request, length: 0 }, to);
  expect((await echo(client, pattern(9000, 2), Buffer.alloc(9000))).data).toEqual(Buffer.alloc(9000));
});

test('under the least limit, small and large calls at once stay within it and all gets freed', async () => {
  const { client, clientEnd, verbs } = await connectedPair({ limit: 5 * MIB });
  const sizes = Array.from({ length: 120 }, (_, n) => (n % 20 === 19 ? MIB : 4096 + n * 500));
  const intact = sizes.map(async (size, seed) => {
    const { data } = await echo(client, pattern(size, seed), Buffer.alloc(size));
    return data.equals(pattern(size, seed));
  });
  expect(await Promise.all(intact)).toEqual(sizes.map(() => true));
  const kept = clientEnd.exposed.reduce((sum, { buffer }) => sum + buffer.length, 0);
  expect(kept).toBeGreaterThan(0);
  expect(kept).toBeLessThanOrEqual(320 << 10);
  client.close();
  await settle();
  expect(verbs.locked).toBe(0);
});
