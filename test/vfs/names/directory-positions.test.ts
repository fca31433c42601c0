import { expect, test } from 'vitest';
import { DirectoryPositions, PositionBudget } from '../../../src/vfs/names/directory-positions.ts';

const COOKIES = [3n, 4n, 2n ** 20n, 2n ** 31n, 2n ** 62n + 5n, 2n ** 63n - 1n, 2n ** 63n, 2n ** 64n - 1n];

test('positions count up whatever the cookies are, so that a 32-bit program can hold them', () => {
  const positions = new DirectoryPositions(new PositionBudget());
  const given = COOKIES.map((cookie, slot) => positions.after(slot, cookie));
  expect(given).toEqual([3n, 4n, 5n, 6n, 7n, 8n, 9n, 10n]);
  expect(given.map((position) => positions.cookieOf(position))).toEqual(COOKIES);
  expect(positions.cookieOf(11n)).toBeUndefined();
});

test('once the budget is spent, positions still lead to their cookies, and a close gives it back', () => {
  const budget = new PositionBudget();
  const [large, late] = [new DirectoryPositions(budget), new DirectoryPositions(budget)];
  for (let slot = 0; budget.free > 0; slot++) large.after(slot, BigInt(slot + 3));
  const given = COOKIES.map((cookie, slot) => late.after(slot, cookie));
  expect(late.length).toBe(0);
  expect(given.map((position) => late.cookieOf(position))).toEqual(COOKIES);
  // lseek takes a signed offset.
  expect(given.map((position) => position >> 63n)).toEqual(COOKIES.map((cookie) => cookie >> 63n));
  large.close();
  expect(late.after(0, 2n ** 40n)).toBe(3n);
});
