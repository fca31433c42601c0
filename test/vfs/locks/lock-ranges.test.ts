import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LOCK_TO_END } from '../../../src/vfs/file-system.ts';
import { LockHolders } from '../../../src/vfs/locks/lock-holders.ts';
import { LockRanges } from '../../../src/vfs/locks/lock-ranges.ts';

const lock = (type, start, end) => ({ type, start: BigInt(start), end: BigInt(end), pid: 1 });
const anyLock = fc
  .tuple(fc.constantFrom('read', 'write', 'unlock'), fc.nat(19), fc.nat(19))
  .map(([type, a, b]) => lock(type, Math.min(a, b), Math.max(a, b)));

function rangesAfter(locks) {
  const ranges = new LockRanges(0);
  for (const each of locks) ranges.set(each);
  return ranges.within().map(({ type, start, end }) => lock(type, start, end));
}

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
    expect(rangesAfter(locks)).toEqual(expected);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test('a hole in a lock to the end of the file leaves both sides', () => {
  expect(rangesAfter([lock('write', 0, LOCK_TO_END), lock('unlock', 10, 19)])).toEqual([
    lock('write', 0, 9),
    lock('write', 20, LOCK_TO_END),
  ]);
});

test("locks conflict only where they overlap another owner's and one of them is for writing", () => {
  const steps = fc.array(fc.tuple(fc.nat(3), anyLock), { maxLength: 60, size: 'max' });
  const property = fc.property(steps, (requests) => {
    const holders = new LockHolders(() => {});
    const owners = [0, 1, 2, 3].map((owner) => ({
      holder: holders.add(BigInt(owner), owner, {}),
      bytes: Array(20).fill('unlock'),
    }));
    for (const [owner, wanted] of requests) {
      const span = [Number(wanted.start), Number(wanted.end) + 1];
      const clashes = (held) => held === 'write' || (held === 'read' && wanted.type === 'write');
      const blockers = owners
        .filter(({ bytes }, other) => other !== owner && bytes.slice(...span).some(clashes))
        .map(({ holder }) => holder);
      if (wanted.type !== 'unlock') {
        const found = holders.conflict(BigInt(owner), wanted)?.holder;
        expect(found ? blockers.includes(found) : blockers.length === 0).toBe(true);
        if (found) continue;
      }
      holders.setRange(owners[owner].holder, wanted);
      owners[owner].bytes.fill(wanted.type, ...span);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});
