import { expect, test } from 'vitest';
import { describeSameBytes } from '../../extensions/same-bytes.ts';
import { control, ctl, MiB } from '../../extensions/tools.ts';
import { mount, startGanesha, startKnfsd, startProxy, startReferenceServer } from '../../support/index.js';

const PLAIN = {
  numbered: 'WRITE',
  pattern: 'WRITE',
  hole: 'WRITE',
  advice: undefined,
  read: 'READ',
  write: 'WRITE',
  copy: undefined,
};

describeSameBytes('Ganesha', startGanesha, 'vers=4.2', { ...PLAIN, hole: 'DEALLOCATE', advice: 'IO_ADVISE' });
describeSameBytes('Ganesha with 4.1', startGanesha, 'vers=4.1', PLAIN);
describeSameBytes('knfsd', startKnfsd, 'vers=4.2', { ...PLAIN, hole: 'DEALLOCATE', copy: 'COPY' });

test('on knfsd, cp of 256 MiB moves under 1 MiB over the connection', async () => {
  const server = await startKnfsd();
  await server.run('head -c 1M /dev/urandom > piece; for i in $(seq 256); do cat piece; done > source');
  const proxy = await startProxy(server);
  const mounted = await mount(proxy);
  await mounted.run('cp source copy');
  expect(proxy.bytes).toBeLessThan(MiB);
  await server.run('cmp source copy; rm source copy');
});

test('on nfs41-serve, initializing 1 GiB with a pattern and block numbers sends under 64 KiB', async () => {
  const proxy = await startProxy(await startReferenceServer());
  const mounted = await mount(proxy);
  await mounted.run(': > table');
  await ctl(
    mounted,
    'initialize table --block-size 8k --blocks 131072 --pattern page --pattern-at 8 --number-at 0',
  );
  expect(proxy.bytes).toBeLessThan(64 * 1024);
  const last = await mounted.run(
    `stat -c %s table; od -A n -t x1 -j ${1024 * MiB - 8192} -N 12 table; rm table`,
  );
  expect(last.stdout).toBe(`${1024 * MiB}\n ff ff 01 00 00 00 00 00 70 61 67 65\n`);
});

test.each([
  [
    'Ganesha',
    startGanesha,
    { IO_ADVICE: 'IO_ADVISE', INITIALIZE: 'DEALLOCATE or WRITE', SEEK: 'native', COPY: 'READ and WRITE' },
  ],
  [
    'knfsd',
    startKnfsd,
    {
      IO_ADVICE: 'the local cache alone',
      WRITE_SAME: 'absent',
      ALLOCATE: 'native',
      READ_WITH_ADVICE: 'READ',
    },
  ],
])('status says what %s has, and asking changes nothing there', async (_, startServer, expected) => {
  const server = await startServer();
  const mounted = await mount(server);
  const summary = () => {
    const extensions = Object.entries(control(mounted, 'status').extensions);
    return Object.fromEntries(extensions.map(([name, { kind, to }]) => [name, to ?? kind]));
  };
  await expect.poll(summary, { timeout: 60_000 }).toMatchObject(expected);
  expect((await mounted.run('ls -A')).stdout).toBe('');
  await mounted.unmount();
});

test.each([
  ['natively', startReferenceServer, 1],
  ['on Ganesha, through new sessions', startGanesha, 4],
])('tune shrinks and grows the session under fio %s, and no call fails', async (_, startServer, sessions) => {
  const mounted = await mount(await startServer(), { options: 'cachesize=16M' });
  const fio = mounted.start(
    `until [ -e stop ]; do
       fio --name=load --size=16M --rw=randwrite --bsrange=4k-1M --ioengine=libaio --iodepth=16 --direct=1 \
         --verify=crc32c --verify_state_save=0 --output-format=terse
     done`,
  );
  const calls = () => control(mounted, 'stats').calls;
  const underLoad = (since = calls()) => fio.waitUntil(() => calls() > since + 40, 'more calls');
  for (const [slots, size] of [
    [2, 65536],
    [48, MiB],
    [1, 32768],
  ]) {
    await underLoad();
    await ctl(mounted, `tune . --slots ${slots} --max-request ${size} --max-response ${size}`);
    const { slots: table, maxRequest, maxResponse } = control(mounted, 'status');
    expect([table.granted, maxRequest, maxResponse]).toEqual([slots, size, size]);
  }
  await underLoad();
  await mounted.run('touch stop');
  await fio.succeeded();
  expect(control(mounted, 'stats').sessions).toBe(sessions);
});

test('nfs41ctl works under fuse-native, and status names its limits', async () => {
  const server = await startGanesha();
  const mounted = await mount(server, { options: 'driver=fuse-native' });
  await mounted.run('echo old > file; cat file; mkfifo pipe');
  await ctl(mounted, 'advise file random');
  await ctl(mounted, `initialize file --block-size 300 --blocks 1 --pattern ${'x'.repeat(300)}`);
  expect((await mounted.run('cat file')).stdout).toBe('x'.repeat(300));
  expect(control(mounted, 'advice', 'file').hints).toEqual(['random']);
  expect((await ctl(mounted, 'status .')).stdout).toContain('limit: locks stay on this machine');
  expect((await ctl(mounted, 'advise pipe random', { check: false })).stderr).toContain('not a regular file');
});
