// Messages that our own other end never sends: the RFCs' other forms, and broken ones.
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { type ChunkLists, decodeHeader, encodeHeader, NO_CHUNKS } from '../../../src/rpc/rdma/header.ts';
import { listenRdma, rdmaDialer } from '../../../src/rpc/rdma/index.ts';
import { DEPTHS, RdmaLink } from '../../../src/rpc/rdma/link.ts';
import { LockedMemory } from '../../../src/rpc/rdma/locked-memory.ts';
import { agreeThresholds, encodePrivateData } from '../../../src/rpc/rdma/private-data.ts';
import type { Connection } from '../../../src/rpc/transport.ts';
import type { QueuePair, RegionAccess } from '../../../src/sys/rdma/verbs.ts';
import { XdrWriter } from '../../../src/xdr/writer.ts';
import { FakeVerbs } from './fake-verbs.ts';
import { MIB, pattern, settle, target } from './pair.ts';

const [MSG, NOMSG] = [0, 1];
const words = (...values: number[]) =>
  Buffer.from(values.map((value) => value.toString(16).padStart(8, '0')).join(''), 'hex');
const encoded = (bytes: Buffer) => ({ parts: [bytes], length: bytes.length, payload: undefined });
const header = (xid: number, procedure: number, lists: Partial<ChunkLists> = {}, credits = 32) =>
  encodeHeader(xid, credits, procedure, { ...NO_CHUNKS, ...lists });

/** Our transport at one end, and at the other a peer that sends what the test gives it. */
async function facing(ourRole: 'server' | 'client') {
  const verbs = new FakeVerbs();
  const [heard, received]: [unknown[], Buffer[]] = [[], []];
  const listener = {
    message: ({ bytes }) => heard.push(bytes),
    failed: (xid, cause) => heard.push(`${xid}: ${cause}`),
    closed: (cause) => heard.push(`closed: ${cause.message}`),
  };
  let ours!: Connection;
  let link!: RdmaLink;
  let queuePair!: QueuePair;
  const adopt = (made: QueuePair) => {
    queuePair = made;
    link = new RdmaLink(made, new LockedMemory(64 * MIB, 4096));
    link.listen({ received: (bytes) => received.push(bytes), closed() {} });
  };
  if (ourRole === 'server') {
    await listenRdma({ ...target, verbs }, (connection) => {
      ours = connection;
      return listener;
    });
    const outgoing = verbs.dial(target);
    adopt(await outgoing.resolve(DEPTHS));
    await outgoing.connect(encodePrivateData());
  } else {
    verbs.listen(target, (request) => {
      adopt(request.open(DEPTHS));
      request.accept(encodePrivateData());
    });
    ours = await rdmaDialer({ ...target, verbs })(listener);
  }
  const offer = (buffer: Buffer, access: RegionAccess) => {
    const { remoteKey, address } = queuePair.register(buffer, access);
    return { handle: remoteKey, length: buffer.length, offset: address };
  };
  const send = (...parts: Buffer[]) => {
    link.send(parts);
    return settle();
  };
  return { ours, heard, received, offer, send, verbs };
}

describe('the server', () => {
  test('splices Read chunks of several segments into a Long Call', async () => {
    const { heard, offer, send } = await facing('server');
    const from = (...parts: Buffer[]) => parts.map((part) => offer(part, 'peer-reads'));
    const reads = [
      { position: 0, segments: from(words(7, 0), words(5, 8, 9)) },
      { position: 12, segments: from(Buffer.from('ab'), Buffer.alloc(1, 'c'), Buffer.from('de')) },
      { position: 24, segments: from(pattern(8)) },
    ];
    await send(header(7, NOMSG, { reads }));
    expect(heard).toEqual([
      Buffer.concat([words(7, 0, 5), Buffer.from('abcde\0\0\0'), words(8), pattern(8), words(9)]),
    ]);
  });

  test('fills the segments of the first Write chunk in turn, and returns the rest empty', async () => {
    const { ours, received, offer, send } = await facing('server');
    const buffers = Array.from({ length: 4 }, () => Buffer.alloc(100));
    const [a, b, c, d] = buffers.map((buffer) => offer(buffer, 'peer-writes'));
    await send(header(7, MSG, { writes: [[a, b, c], [d]] }), words(7, 0));
    const writer = new XdrWriter();
    writer.append(encoded(words(7, 1)));
    writer.payload([pattern(130), pattern(3)]);
    writer.u32(9);
    ours.sendReply(7, writer.finish());
    await settle();
    expect(decodeHeader(received[0])).toMatchObject({
      writes: [[{ length: 100 }, { length: 33 }, { length: 0 }], [{ length: 0 }]],
      inline: words(7, 1, 133, 9),
    });
    expect(Buffer.concat(buffers)).toEqual(Buffer.concat([pattern(130), pattern(3)], 400));
  });

  test('answers another version with ERR_VERS', async () => {
    const { received, send } = await facing('server');
    await send(words(7, 2, 1, MSG, 0, 0, 0, 7, 0));
    expect(received).toEqual([words(7, 2, 64, 4, 1, 1, 1)]);
  });

  const read = (position: number, length: number) => [1, position, 99, length, 0, 0];
  test.each([
    ['a withdrawn procedure', [2, 0, 0, 0, 7, 0]],
    ['an xid that differs from that of the call', [MSG, 0, 0, 0, 8, 0]],
    ['RDMA_NOMSG without chunks', [NOMSG, 0, 0, 0]],
    ['RDMA_NOMSG without a chunk at position zero', [NOMSG, ...read(8, 4), 0, 0, 0]],
    ['RDMA_MSG with a chunk at position zero', [MSG, ...read(0, 8), 0, 0, 0, 7, 0]],
    ['a list that is cut short', [MSG, 1, 8, 99]],
    ['a chunk at an odd position', [MSG, ...read(6, 4), 0, 0, 0, 7, 0]],
    ['a chunk beyond the end', [MSG, ...read(12, 4), 0, 0, 0, 7, 0]],
    ['chunks that overlap', [MSG, ...read(8, 8), ...read(12, 4), 0, 0, 0, 7, 0, 0, 0]],
    ['a chunk of 4 GiB', [MSG, ...read(8, 0xffffffff), 0, 0, 0, 7, 0]],
    ['a billion segments', [MSG, 0, 1, 1e9, 0, 0]],
    ['a segment that wraps around', [MSG, 1, 8, 99, 16, 0xffffffff, 0xfffffffc, 0, 0, 0, 7, 0]],
  ])('answers %s with ERR_CHUNK, and takes no memory for it', async (_, rest) => {
    const { heard, received, send, verbs } = await facing('server');
    await send(words(7, 1, 1, ...rest));
    expect([heard, received]).toEqual([[], [words(7, 1, 64, 4, 2)]]);
    expect(verbs.mostLocked).toBe(verbs.locked);
  });

  test('drops a message that is too short to trust', async () => {
    const { heard, received, send } = await facing('server');
    await send(words(7, 1, 1, MSG, 0));
    expect([heard, received]).toEqual([[], []]);
  });

  test('disconnects a client that keeps sending beyond its credits', async () => {
    const { heard, send } = await facing('server');
    for (let xid = 0; xid < 300; xid++) await send(header(xid, MSG), words(xid, 0));
    expect(heard.slice(256)).toEqual([expect.stringMatching(/^closed: .*credits/)]);
  });
});

describe('the client', () => {
  test.each([
    [0, 1],
    [3, 3],
    [1e9, 64],
  ])('takes a grant of %i for %i calls', async (granted, calls) => {
    const { ours, received, send } = await facing('client');
    for (let xid = 0; xid < 100; xid++) ours.sendCall(xid, encoded(words(xid, 0)), { limit: 100 });
    await send(header(0, MSG, {}, granted), words(0, 1));
    expect(received).toHaveLength(1 + calls);
  });

  test.each([
    ['more than was offered', (segment) => [{ ...segment, length: 9001 }]],
    ['another region', (segment) => [{ ...segment, handle: 0 }]],
    ['more segments', (segment) => [segment, segment]],
  ])('fails a call whose reply claims %s', async (_, change) => {
    const { ours, heard, received, send } = await facing('client');
    ours.sendCall(7, encoded(words(7, 0)), {
      limit: 100,
      sink: { buffer: Buffer.alloc(9000), locate: () => 0 },
    });
    await settle();
    const [[segment]] = (decodeHeader(received[0]) as ChunkLists).writes;
    await send(header(7, MSG, { writes: [change(segment)] }), words(7, 1));
    expect(heard).toEqual(['7: the reply does not match the RDMA chunks of its call']);
  });

  test('reports ERR_VERS for its call, and ignores replies to no call', async () => {
    const { ours, heard, send } = await facing('client');
    ours.sendCall(7, encoded(words(7, 0)), { limit: 100 });
    await send(header(8, MSG), words(8, 1));
    await send(words(7, 1, 1, 4, 1, 2, 3));
    await send(header(7, MSG), words(7, 1));
    expect(heard).toEqual(['7: ERR_VERS: the peer speaks RPC-over-RDMA versions 2 to 3']);
  });

  test('tells a callback from a reply with the same xid, and refuses one with chunks', async () => {
    const { ours, heard, received, offer, send } = await facing('client');
    ours.sendCall(7, encoded(words(7, 0)), { limit: 100 });
    await send(header(7, MSG), words(7, 0));
    await send(header(8, MSG, { reply: [offer(pattern(8), 'peer-writes')] }), words(8, 0));
    await send(header(7, MSG), words(7, 1));
    expect(heard).toEqual([words(7, 0), words(7, 1)]);
    expect(received[1]).toEqual(words(8, 1, 8, 4, 2));
  });
});

test('no header makes the decoder throw', () => {
  const word = fc.oneof({ arbitrary: fc.nat(1), weight: 4 }, fc.nat(16), fc.nat(0xffffffff));
  const property = fc.property(
    fc.nat(4),
    fc.array(word, { maxLength: 40, size: 'max' }),
    (procedure, rest) => {
      expect(decodeHeader(words(1, 1, 1, procedure, ...rest)).kind).toMatch(/message|error|invalid|discard/);
    },
  );
  fc.assert(property, { seed: 8166, numRuns: 2000 });
});

test.each([
  ['none', '', 1024, 1024],
  ["Linux's", 'f6ab0e1801010303', 4096, 4096],
  ['two different sizes, after other bytes', '000000f6ab0e18010000010000', 2048, 1024],
  ['larger sizes than ours', 'f6ab0e180100ffff', 4096, 4096],
  ['an unknown version', 'f6ab0e1802000303', 1024, 1024],
  ['a message that is cut short', 'f6ab0e18010003', 1024, 1024],
])('private data sets the inline thresholds: %s', (_, hex, send, receive) => {
  expect(agreeThresholds(Buffer.from(hex, 'hex'))).toEqual({ send, receive });
});
