import fc from 'fast-check';
import { expect, test } from 'vitest';
import { InodeNumbers } from '../../../src/vfs/inodes/inode-numbers.ts';

const fsid = (major) => ({ major: BigInt(major), minor: 0n });

test("the root's file system keeps its file IDs, over their whole range", () => {
  const numbers = new InodeNumbers(fsid(1));
  for (const id of [1n, 2n ** 48n - 1n, 2n ** 53n + 1n, 2n ** 64n - 1n])
    expect(numbers.of(fsid(1), id)).toBe(id);
});

test('files of different file systems never share a number, and each keeps its own', () => {
  const id = fc.tuple(fc.nat(3), fc.nat(3)).map(([top, low]) => (BigInt(top) << 48n) | BigInt(low));
  const property = fc.property(fc.array(fc.tuple(fc.nat(3), id), { maxLength: 60 }), (files) => {
    const numbers = new InodeNumbers(fsid(0));
    const all = () => files.map(([system, fileid]) => numbers.of(fsid(system), fileid));
    const first = all();
    expect(new Set(first).size).toBe(new Set(files.map(String)).size);
    expect(all()).toEqual(first);
  });
  fc.assert(property, { seed: 1 });
});

test("a server that is met after another's 64-bit file IDs have used up the prefixes has numbers of its own", () => {
  const numbers = new InodeNumbers(fsid(1));
  for (let top = 0n; top < 1n << 16n; top++) numbers.of(fsid(1), top << 48n, 'gluster:2049');
  const all = () => ['', 'a:2049', 'b:2049'].map((server) => numbers.of(fsid(1), 12n, server));
  const first = all();
  expect([new Set(first).size, all()]).toEqual([3, first]);
});
