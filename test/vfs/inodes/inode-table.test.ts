import { expect, test } from 'vitest';
import { InodeTable } from '../../../src/vfs/inodes/inode-table.ts';
import { Volume } from '../../../src/vfs/server/volume.ts';

const on = (major) => ({ fsid: { major: BigInt(major), minor: 0n } });
const newTable = () =>
  new InodeTable(new Volume({}, {}, {}), { rootHandle: 'root', rootAttributes: on(1) }, () => {});

test('a handle keeps its inode when the server comes back with another fsid', () => {
  const table = newTable();
  const inode = table.obtain('file', on(1));
  expect(table.obtain('file', on(2))).toBe(inode);
  expect(table.obtain('root', on(2))).toBe(table.root);
});

test('a volume lasts as long as one of its inodes', () => {
  const table = newTable();
  const [first, second] = ['first', 'second'].map((handle) => table.obtain(handle, on(2)));
  table.forget(first, 1);
  const third = table.obtain('third', on(2));
  expect(third.volume).toBe(second.volume);
  for (const inode of [second, third]) table.forget(inode, 1);
  expect(table.obtain('fourth', on(2)).volume).not.toBe(second.volume);
});
