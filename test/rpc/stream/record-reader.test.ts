import fc from 'fast-check';
import { expect, test } from 'vitest';
import { RecordReader } from '../../../src/rpc/stream/record-reader.ts';
import type { Received } from '../../../src/rpc/transport.ts';

const POSITION = 12;

function words(...values: number[]) {
  const bytes = Buffer.alloc(values.length * 4);
  values.forEach((value, index) => void bytes.writeUInt32BE(value >>> 0, index * 4));
  return bytes;
}

const pattern = (size: number, seed: number) => Buffer.alloc(size, `${seed} is the seed of this`);
const fragment = (bytes: Buffer, last = true) =>
  Buffer.concat([words(bytes.length + (last ? 0x80000000 : 0)), bytes]);
const message = (xid: number, data: Buffer, tail = Buffer.alloc(0), type = 1) =>
  Buffer.concat([words(xid, type, data.length), data, Buffer.alloc(-data.length & 3), tail]);

function readerWith(limit = 1 << 20) {
  const received: Received[] = [];
  return { received, reader: new RecordReader(limit, (each) => received.push(each)) };
}

/** Plays the socket: each read fills at most the space that the reader names. Returns the spaces. */
function feed(reader: RecordReader, stream: Buffer, sizes = [1 << 20]) {
  const spaces: Buffer[] = [];
  for (let at = 0; at < stream.length; ) {
    const space = reader.space();
    const count = stream.copy(space, 0, at, at + (sizes[spaces.length % sizes.length] as number));
    spaces.push(space.subarray(0, count));
    reader.wrote(space, count);
    at += count;
  }
  return spaces;
}

test('every message comes out whole, however it is cut into fragments and reads', () => {
  const size = fc.oneof(fc.nat(40), fc.integer({ min: 1000, max: 1040 }), fc.nat(90_000));
  const shape = fc.record({
    size,
    tail: fc.nat(3),
    sink: fc.boolean(),
    cuts: fc.array(size, { maxLength: 2 }),
  });
  const reads = fc.array(fc.oneof(fc.integer({ min: 1, max: 9 }), fc.integer({ min: 1, max: 100_000 })));
  fc.assert(
    fc.property(fc.array(shape, { maxLength: 6 }), reads, (shapes, sizes) => {
      const { reader, received } = readerWith();
      const sent = shapes.map(({ size, tail }, xid) =>
        message(xid, pattern(size, xid), pattern(tail * 4, 9)),
      );
      const stream = shapes.flatMap(({ size, sink, cuts }, xid) => {
        if (sink) reader.expect(xid, { buffer: Buffer.alloc(size + xid), locate: () => POSITION });
        const ends = [0, ...cuts.sort((a, b) => a - b), Infinity];
        return ends.slice(1).map((end, i) => fragment(sent[xid].subarray(ends[i], end), end === Infinity));
      });
      feed(reader, Buffer.concat(stream), [...sizes, 700]);
      const rebuilt = received.map(({ bytes, placed }) =>
        placed ? message(bytes.readUInt32BE(0), placed, bytes.subarray(POSITION)) : bytes,
      );
      expect(rebuilt.map((bytes, xid) => bytes.equals(sent[xid]))).toEqual(sent.map(() => true));
    }),
    { seed: 9289, numRuns: 300 },
  );
});

test('small records are delivered where they were read, and later reads leave them alone', () => {
  const { reader, received } = readerWith();
  const sent = Array.from({ length: 100 }, (_, xid) => message(xid, pattern(4096, xid)));
  const spaces = sent.flatMap((bytes) => feed(reader, fragment(bytes)));
  expect(received.map(({ bytes }, n) => bytes.buffer === spaces[n].buffer)).toEqual(sent.map(() => true));
  expect(received.map(({ bytes }, n) => bytes.equals(sent[n]))).toEqual(sent.map(() => true));
});

test('all but the first 4 KiB of a large payload is read straight into its sink', () => {
  const { reader } = readerWith(2 << 20);
  const buffer = Buffer.alloc(1 << 20);
  reader.expect(5, { buffer, locate: () => POSITION });
  const spaces = feed(reader, fragment(message(5, pattern(1 << 20, 1))));
  expect(spaces.map((space) => space.buffer === buffer.buffer)).toEqual([false, true]);
  expect(spaces[0].length).toBe(4096);
  expect(buffer.equals(pattern(1 << 20, 1))).toBe(true);
});

test.each([
  ['a payload longer than the sink', message(5, pattern(5000, 1))],
  ['a payload longer than its record', message(5, pattern(4000, 1)).subarray(0, 3000)],
  ['a call that has the same xid', message(5, pattern(4000, 1), undefined, 0)],
])('a sink is left alone by %s', (_, bytes) => {
  const { reader, received } = readerWith();
  const buffer = Buffer.alloc(4096);
  reader.expect(5, { buffer, locate: () => POSITION });
  feed(reader, fragment(bytes));
  expect(received).toEqual([{ bytes, placed: undefined }]);
  expect(buffer.equals(Buffer.alloc(4096))).toBe(true);
});

test('a second reply with the same xid does not touch memory that was handed back', () => {
  const { reader } = readerWith();
  const buffer = Buffer.alloc(4096);
  reader.expect(5, { buffer, locate: () => POSITION });
  feed(reader, Buffer.concat([1, 2].map((seed) => fragment(message(5, pattern(4096, seed))))));
  expect(buffer.equals(pattern(4096, 1))).toBe(true);
});

test('a record over the limit is refused from its mark alone, also when it comes in fragments', () => {
  expect(() => readerWith(1000).reader.push(words(0xffffffff))).toThrow('over the limit of 1000');
  const { reader } = readerWith(1000);
  reader.push(fragment(Buffer.alloc(600), false));
  expect(() => reader.push(words(600))).toThrow('a record of 1200 bytes');
});
