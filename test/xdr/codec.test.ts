import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  array,
  bool,
  bytes,
  decode,
  encode,
  list,
  maybe,
  struct,
  u32,
  u64,
  union,
} from '../../src/xdr/codec.ts';
import { XdrError, XdrReader } from '../../src/xdr/reader.ts';
import { flatten, XdrWriter } from '../../src/xdr/writer.ts';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const file = struct({
  name: bytes(255),
  type: union({ text: [0, {}], data: [1, { creator: bytes(255) }], exec: [2, { interpreter: bytes(255) }] }),
  owner: bytes(32),
  data: bytes(65535),
});
const example = {
  name: 'sillyprog',
  type: { kind: 'exec', interpreter: 'lisp' },
  owner: 'john',
  data: '(quit)',
};
const exampleBytes = hex(
  '00000009 73696c6c 7970726f 67000000 00000002 00000004 6c697370 00000004 6a6f686e 00000006 28717569 74290000',
);

test('the example of RFC 4506 section 7 comes out byte for byte', () => {
  expect(encode(file, example)).toEqual(exampleBytes);
  expect(decode(file, exampleBytes)).toEqual(example);
});

test('every truncation of a message is refused', () => {
  for (let length = 0; length < exampleBytes.length; length++) {
    expect(() => decode(file, exampleBytes.subarray(0, length))).toThrow(XdrError);
  }
});

test.each([
  ['a string over its limit', bytes(3), '00000004 61626364'],
  ['an array over its limit', array(u32, 2), 'ffffffff'],
  ['a list over its limit', list(u32, 1), '00000001 00000007 00000001 00000007 00000000'],
  ['a boolean that is 2', bool, '00000002'],
  ['an unknown arm', union({ only: [0, {}] }), '00000001'],
  ['bytes left over', u32, '00000001 00000002'],
])('%s is refused', (_, codec, text) => {
  expect(() => decode(codec, hex(text))).toThrow(XdrError);
});

test('values of any size survive, with every byte and all 64 bits', () => {
  const codec = array(struct({ name: bytes(5000), size: maybe(u64) }), 50);
  const name = fc
    .uint8Array({ maxLength: 5000, size: 'max' })
    .map((each) => Buffer.from(each).toString('latin1'));
  const size = fc.option(fc.bigInt(0n, 2n ** 64n - 1n), { nil: undefined });
  const property = fc.property(fc.array(fc.record({ name, size }), { maxLength: 8 }), (value) => {
    expect(decode(codec, encode(codec, value))).toEqual(value);
  });
  fc.assert(property, { seed: 1, numRuns: 40 });
});

test('a payload is not copied, and its mark follows it into an outer message', () => {
  const data = Buffer.from('hello');
  const inner = new XdrWriter();
  inner.payload([data]);
  inner.u32(9);
  const outer = new XdrWriter();
  outer.u32(7);
  outer.append(inner.finish());
  const message = outer.finish();
  expect(message.payload).toMatchObject({ position: 8, length: 5, partCount: 1 });
  expect(message.parts[message.payload.firstPart]).toBe(data);
  expect(flatten(message)).toEqual(hex('00000007 00000005 68656c6c 6f000000 00000009'));
});

test('a placed payload stands in for the bytes that left the stream, if its length fits', () => {
  const reader = new XdrReader(hex('00000005 00000009'), 0, Buffer.from('hello'));
  expect([reader.payload(10).toString(), reader.u32()]).toEqual(['hello', 9]);
  expect(() => new XdrReader(hex('00000006'), 0, Buffer.from('hello')).payload(10)).toThrow(XdrError);
});

test('integers have the bytes that Buffer gives them, at every boundary', () => {
  for (const bits of [0n, 8n, 16n, 24n, 31n, 32n, 53n, 54n, 63n, 64n]) {
    for (const value of [(1n << bits) - 1n, 1n << bits, (1n << bits) + 1n]) {
      const wire = Buffer.alloc(8);
      wire.writeBigUInt64BE(BigInt.asUintN(64, value));
      expect(decode(u64, wire)).toBe(wire.readBigUInt64BE());
      expect(new XdrReader(wire).i64()).toBe(wire.readBigInt64BE());
      if (value < 2n ** 32n) expect(encode(u32, Number(value))).toEqual(wire.subarray(4));
      else expect(() => encode(u32, Number(value))).toThrow(RangeError);
    }
  }
  expect(() => encode(u32, -1)).toThrow(RangeError);
});
