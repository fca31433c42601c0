// The quick loop's files share modules, so the stand-ins last for this test alone.
import { expect, onTestFinished, test, vi } from 'vitest';
import { silentLog } from '../../src/base/log.ts';

test('a mount of autofs is removed only once its connection has ended, since an expiry could deadlock it', async () => {
  const table = [
    { device: '0:1', mountPoint: '/nas', type: 'autofs', source: '/etc/auto.nas' },
    { device: '0:2', mountPoint: '/nas/data', type: 'fuse.nfs41', source: 'nas:/data' },
    { device: '0:2', mountPoint: '/nasty', type: 'fuse.nfs41', source: 'nas:/data' },
  ];
  vi.resetModules();
  const { ErrnoError } = await import('../../src/base/errors.ts');
  const detached: string[] = [];
  const detach = (path: string) => detached.push(path);
  const mountAt = (path: string) => table.find(({ mountPoint }) => mountPoint === path);
  const getXattr = () => {
    throw new ErrnoError('ENOTCONN');
  };
  const standIns = {
    '../../src/sys/fuse/mount.ts': { mountTable: () => table, mountAt, detach },
    '../../src/sys/fuse/mount-helper.ts': { detachThroughHelper: detach },
    '../../src/sys/files/xattr.ts': { getXattr },
  };
  for (const [path, standIn] of Object.entries(standIns)) vi.doMock(path, () => standIn);
  onTestFinished(() => {
    for (const path of Object.keys(standIns)) vi.doUnmock(path);
    vi.resetModules();
  });
  const { removeMounts } = await import('../../src/fuse/mount-point.ts');
  removeMounts('0:2', 'live', silentLog);
  expect(detached).toEqual(['/nasty']);
  removeMounts('0:2', 'ended', silentLog);
  expect(detached).toContain('/nas/data');
});
