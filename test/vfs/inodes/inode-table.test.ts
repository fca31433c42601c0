import { expect, test } from 'vitest';
import { InodeTable } from '../../../src/vfs/inodes/inode-table.ts';
import { Volume } from '../../../src/vfs/server/volume.ts';

const on = (major) => ({ fsid: { major: BigInt(major), minor: 0n } });
const volumeOn = (major) => new Volume({}, on(major), {});
const newTable = () => new InodeTable(volumeOn(1), { rootHandle: 'root', rootAttributes: on(1) }, () => {});

test('a handle keeps its inode when the server comes back with another fsid', () => {
  const table = newTable();
  const inode = table.obtain('file', on(1), table.root.volume);
  expect(table.obtain('file', on(2), table.root.volume)).toBe(inode);
  expect(table.obtain('root', on(2), table.root.volume)).toBe(table.root);
});

test('a volume is remembered after its last inode, but not thousands of them', () => {
  const table = newTable();
  const used = table.obtain('used', on(2), volumeOn(2));
  for (let major = 3; major < 1000; major++)
    table.forget(table.obtain('file', on(major), volumeOn(major)), 1);
  expect(table.volumeWith(on(2).fsid)).toBe(used.volume);
  expect(table.volumeWith(on(999).fsid)).toBeDefined();
  expect(table.allVolumes()).toHaveLength(2 + 256);
});
