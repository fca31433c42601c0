import { expect, test } from 'vitest';
import { parseMountTable } from '../../../src/sys/fuse/mount.ts';

test('the mount table is read whatever optional fields and escapes a line has', () => {
  const text =
    '40 28 0:35 / /mnt/a\\040b rw,nosuid shared:7 master:1 - fuse.nfs41 h:/x\\134y rw,user_id=0\n' +
    '41 28 0:36 / /- rw - tmpfs - rw\n';
  expect(parseMountTable(text)).toEqual([
    {
      device: '0:35',
      mountPoint: '/mnt/a b',
      type: 'fuse.nfs41',
      source: 'h:/x\\y',
      options: ['rw', 'nosuid', 'rw', 'user_id=0'],
    },
    { device: '0:36', mountPoint: '/-', type: 'tmpfs', source: '-', options: ['rw', 'rw'] },
  ]);
});
