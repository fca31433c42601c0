import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LOCK_TO_END } from '../../src/vfs/file-system.ts';
import { conflictIn, withLock } from '../../src/vfs/lock-ranges.ts';

const lock = (type, start, end) => ({ type, start: BigInt(start), end: BigInt(end), pid: 1 });
const anyLock = fc
  .tuple(fc.constantFrom('read', 'write', 'unlock'), fc.nat(19), fc.nat(19))
  .map(([type, a, b]) => lock(type, Math.min(a, b), Math.max(a, b)));

test('any series of locks leaves the fewest ranges that match a byte-by-byte model', () => {
  const property = fc.property(fc.array(anyLock, { maxLength: 15 }), (locks) => {
    const bytes = Array(20).fill('unlock');
    for (const { type, start, end } of locks) bytes.fill(type, Number(start), Number(end) + 1);
    const expected = [];
    bytes.forEach((type, at) => {
      if (type === 'unlock') return;
      if (bytes[at - 1] === type) expected.at(-1).end = BigInt(at);
      else expected.push(lock(type, at, at));
    });
    expect(locks.reduce(withLock, [])).toEqual(expected);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test('a hole in a lock to the end of the file leaves both sides', () => {
  expect(withLock([lock('write', 0, LOCK_TO_END)], lock('unlock', 10, 19))).toEqual([
    lock('write', 0, 9),
    lock('write', 20, LOCK_TO_END),
  ]);
});

test('locks conflict only where they overlap and one of them is for writing', () => {
  const held = [lock('read', 0, 9), lock('write', 20, 29)];
  expect(conflictIn(held, lock('read', 0, 19))).toBeUndefined();
  expect(conflictIn(held, lock('write', 10, 19))).toBeUndefined();
  expect(conflictIn(held, lock('write', 9, 9))).toBe(held[0]);
  expect(conflictIn(held, lock('read', 29, 40))).toBe(held[1]);
});
