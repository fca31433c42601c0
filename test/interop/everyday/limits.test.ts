import { statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { drivers, mount, startGanesha } from '../../support/index.js';

const MiB = 2 ** 20;

it('copying 4 GiB in and out keeps the daemon within cachesize plus 150 MiB', async () => {
  const server = await startGanesha();
  const mounted = await mount(server);
  // fio makes and checks the bytes at less cost than a second file would.
  const fio = 'fio --name=copy --filename=large --size=4g --bs=1m --rw=write --fallocate=none --end_fsync=1';
  const { stdout } = await mounted.run(`${fio} --verify=crc32c --verify_state_save=0`, { timeout: 550_000 });
  expect(stdout).toMatch(/READ: .* io=4096MiB/);
  expect(statSync(join(server.directory, 'large')).size).toBe(4096 * MiB);
  expect(mounted.peakMib()).toBeLessThanOrEqual(256 + 150);
  await mounted.run('rm large');
});

describe.each(drivers)('with driver=%s and a server disk of 16 MiB', (driver) => {
  const ways = [
    ['more than the cache holds', 'w', 40 * MiB, MiB, false],
    ['a little too much, and an fsync', 'w', 17 * MiB, 10_000, true],
    ['a little too much, and only a close', 'a', 17 * MiB, MiB, false],
    ['too much with O_SYNC', 'as', 17 * MiB, MiB, false],
  ];

  it.each(ways)(
    'writing %s gives ENOSPC, and the mount works once there is room',
    async (_, flags, size, block, sync) => {
      const server = await startGanesha({ diskSize: '16M' });
      const mounted = await mount(server, { options: `driver=${driver},cachesize=32M` });
      const file = await open(join(mounted.path, 'f'), flags);
      const write = async () => {
        for (let done = 0; done < size; ) done += (await file.write(Buffer.alloc(block, 1))).bytesWritten;
        if (sync) await file.sync();
      };
      const failure = await write().catch((error) => error);
      const lateFailure = await file.close().catch((error) => error);
      expect((sync ? failure : (failure ?? lateFailure))?.code).toBe('ENOSPC');
      await mounted.run('rm f; head -c 1M /dev/urandom >g');
      await mounted.run(['cmp', 'g', join(server.directory, 'g')]);
      await mounted.unmount();
    },
  );

  it('a small file on a full disk gives ENOSPC, and is never silently empty', async () => {
    const server = await startGanesha({ diskSize: '16M' });
    await server.run('cat /dev/zero >filler || true; sync filler; cat /dev/zero >>filler || true');
    const mounted = await mount(server, { options: `driver=${driver}` });
    const { status, stderr } = await mounted.run('cp /bin/true small', { check: false });
    expect([status, stderr]).toEqual([1, expect.stringContaining('No space left on device')]);
  });
});

it.each(drivers)(
  'with driver=%s, files on three file systems of one export have distinct inode numbers',
  async (driver) => {
    const server = await startGanesha({ diskSize: '16M', fileSystems: ['a', 'b'] });
    await server.run('for directory in a b; do echo $directory >$directory/f; done');
    expect(new Set((await server.run('stat -c %i a/f b/f')).stdout.split(/\s/, 2)).size).toBe(1);
    const mounted = await mount(server, { options: `driver=${driver}` });
    const found = (await mounted.run(`find . -printf '%i\\n'`)).stdout.trim().split('\n');
    expect(new Set(found).size).toBe(5);
    expect((await mounted.run('ln a/f b/g', { check: false })).stderr).toMatch(/cross-device/);
    expect((await mounted.run('mv a/f b/moved; cat b/moved b/f; ls a')).stdout).toBe('a\nb\n');
  },
);
