import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { XdrWriter } from '../../../src/xdr/writer.ts';
import { echo, echoCall } from '../echo-service.ts';
import { connectedPair, headersOf, heldEcho, MIB, pattern, settle } from './pair.ts';

/** An echo call whose data is in pieces, and whose reply needs room only in the sink. */
function placedCall(parts: Buffer[], sink: Buffer) {
  const writer = new XdrWriter();
  writer.payload(parts);
  return { ...echoCall(Buffer.alloc(0), sink), args: writer.finish() };
}

describe('chunks', () => {
  test('a small call and its reply go inline, with no memory exposed', async () => {
    const { client, clientEnd } = await connectedPair();
    const { data } = await echo(client, pattern(1001), Buffer.alloc(1001));
    expect(data).toEqual(pattern(1001));
    expect(headersOf(clientEnd)).toMatchObject([{ reads: [], writes: [], reply: undefined }]);
    expect(client.connection.counters.directBytes).toBe(0);
  });

  test('1 MiB goes out by a Read chunk and comes back into the sink by a Write chunk', async () => {
    const { client, server, clientEnd } = await connectedPair();
    const sink = Buffer.alloc(MIB);
    const results = await client.call(placedCall([pattern(MIB)], sink));
    results.u32();
    expect(results.payload(MIB).buffer).toBe(sink.buffer);
    expect(sink.equals(pattern(MIB))).toBe(true);
    expect(headersOf(clientEnd)).toMatchObject([
      { reads: [{ segments: [{ length: MIB }] }], writes: [[{ length: MIB }]], reply: undefined },
    ]);
    expect(client.connection.counters.directBytes).toBe(2 * MIB);
    expect(client.connection.counters.inlineBytes).toBeLessThan(200);
    expect(server.connection.counters).toEqual(client.connection.counters);
  });

  test('a long reply with no sink comes by a Reply chunk', async () => {
    const { client, serverEnd } = await connectedPair();
    expect((await echo(client, pattern(9001))).data).toEqual(pattern(9001));
    expect(headersOf(serverEnd)).toMatchObject([
      { inline: undefined, reply: [{ length: 24 + 8 + 9004 + 4 }] },
    ]);
  });

  test('a long call with no payload goes by a Read chunk at position zero', async () => {
    const { client, clientEnd } = await connectedPair();
    const writer = new XdrWriter();
    writer.opaque(pattern(9001));
    const results = await client.call({ ...echoCall(pattern(9001)), args: writer.finish() });
    results.u32();
    expect(results.payload(MIB)).toEqual(pattern(9001));
    expect(headersOf(clientEnd)).toMatchObject([{ inline: undefined, reads: [{ position: 0 }] }]);
  });

  test('views that touch share a segment, and scattered ones never take more than sixteen', async () => {
    const { client, clientEnd } = await connectedPair();
    const slab = pattern(160_000);
    for (const stride of [2000, 4000]) {
      const parts = Array.from({ length: 40 }, (_, n) => slab.subarray(n * stride, n * stride + 2000));
      const sink = Buffer.alloc(80_000);
      await client.call(placedCall(parts, sink));
      expect(sink.equals(Buffer.concat(parts))).toBe(true);
    }
    expect(headersOf(clientEnd).map(({ reads }) => reads[0].segments.length)).toEqual([1, 16]);
  });

  test.each([
    ['4096', undefined, 4096],
    ['1024, for a peer without private data', () => Buffer.alloc(0), 1024],
  ])(
    'any message arrives whole and no Send is over the threshold of %s',
    async (_, privateData, threshold) => {
      const { client, clientEnd, serverEnd } = await connectedPair({
        privateData,
        async service({ args }) {
          const writer = new XdrWriter();
          writer.opaque(args.opaque(MIB));
          writer.payload([args.payload(MIB)]);
          writer.opaque(args.opaque(MIB));
          return writer.finish();
        },
      });
      const size = fc.oneof(
        fc.nat(9),
        fc.integer({ min: threshold - 200, max: threshold + 8 }),
        fc.nat(20_000),
      );
      const property = fc.asyncProperty(size, size, size, fc.option(fc.nat(5)), async (a, b, c, spare) => {
        const sent = [pattern(a, 1), pattern(b, 2), pattern(c, 3)];
        const writer = new XdrWriter();
        writer.opaque(sent[0]);
        writer.payload([sent[1].subarray(0, b >> 1), Buffer.from(sent[1].subarray(b >> 1))]);
        writer.opaque(sent[2]);
        const args = writer.finish();
        const sink = spare === null ? undefined : Buffer.alloc(b + spare);
        const resultsLimit = args.length - (sink ? b : 0);
        const results = await client.call({ ...echoCall(Buffer.alloc(0), sink), args, resultsLimit });
        const received = [results.opaque(MIB), results.payload(MIB), results.opaque(MIB)];
        return received.every((bytes, n) => bytes.equals(sent[n])) && results.remaining === 0;
      });
      await fc.assert(property, { seed: 8166, numRuns: 400 });
      const longest = Math.max(...[...clientEnd.sent, ...serverEnd.sent].map((bytes) => bytes.length));
      expect(longest).toBeLessThanOrEqual(threshold);
      expect(longest).toBeGreaterThan(threshold - 50);
    },
  );

  test.each([
    ['has no Reply chunk', { resultsLimit: 100 }],
    ['is over its Reply chunk', { resultsLimit: 5000 }],
    ['is over its Write chunk', { resultsLimit: 100, sink: echoCall(pattern(0), Buffer.alloc(8000)).sink }],
  ])('a reply that %s fails its call with ERR_CHUNK, and the connection lives on', async (_, room) => {
    const { client, clientEnd } = await connectedPair();
    await expect(client.call({ ...echoCall(pattern(90_000)), ...room })).rejects.toThrow('ERR_CHUNK');
    expect(clientEnd.exposed).toEqual([]);
    await expect(client.call({ ...echoCall(pattern(9000)), ...room })).rejects.toThrow('ERR_CHUNK');
    expect((await echo(client, pattern(9000))).data).toEqual(pattern(9000));
  });
});

describe("the server's reach", () => {
  test('is the bytes of a large call in flight, each in one direction, and ends before the caller hears', async () => {
    const { service, open } = heldEcho();
    const { client, clientEnd } = await connectedPair({ service });
    const slab = pattern(MIB);
    const call = client.call(placedCall([slab.subarray(100, 90_100)], slab.subarray(200_001, 290_001)));
    await settle();
    expect(clientEnd.exposed.map(({ access, buffer }) => [access, buffer.byteOffset, buffer.length])).toEqual(
      [
        ['peer-reads', 100, 90_000],
        ['peer-writes', 200_001, 90_000],
      ],
    );
    open();
    expect(await call.then(() => clientEnd.exposed)).toEqual([]);
  });

  test('ends before the caller hears that the connection was lost', async () => {
    const { client, clientEnd, verbs, serverVerbs } = await connectedPair({ service: heldEcho().service });
    const call = client.call(placedCall([pattern(9000)], Buffer.alloc(9000)));
    await settle();
    clientEnd.cut(new Error('cable pulled'));
    expect(await call.catch((error) => [error.message, verbs.locked])).toEqual([
      'the connection was lost: cable pulled',
      0,
    ]);
    await settle();
    expect(serverVerbs.locked).toBe(0);
  });

  test('ends with the connection if a region cannot be withdrawn', async () => {
    const { client, clientEnd } = await connectedPair();
    clientEnd.deregister = () => {
      throw new Error('busy');
    };
    await expect(echo(client, pattern(90_000))).rejects.toThrow('the connection was lost: busy');
    expect(clientEnd.destroyed).toBe(true);
  });
});
