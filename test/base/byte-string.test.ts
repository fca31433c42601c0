import { expect, test } from 'vitest';
import { bufferOf, bytesOf, printable, utf8 } from '../../src/base/byte-string.ts';

test('all 256 byte values survive', () => {
  const all = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
  expect(bufferOf(bytesOf(all))).toEqual(all);
});

test('a name cannot break a log line or steer a terminal', () => {
  expect(printable(utf8('é\n\x1b[2J\u2028'))).toBe('é\\x0a\\x1b[2J\\u2028');
});
