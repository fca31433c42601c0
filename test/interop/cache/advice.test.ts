// What advice does to the READs that Ganesha gets from a real mount. fio drops the kernel's pages
// before it reads, so a read that sends nothing was served by the daemon.
import { beforeAll, expect, test } from 'vitest';
import { bin, mount, startGanesha, startProxy, waitFor } from '../../support/index.js';

const MIB = 1 << 20;
let server;

beforeAll(async () => {
  server = await startGanesha();
  await server.run('head -c 32M /dev/urandom >hot; truncate -s 1056M large; echo small >small');
});

async function watchedMount(options = '') {
  const proxy = await startProxy(server);
  const mounted = await mount(proxy, { options: ['cachesize=64M', options] });
  const reads = { hot: 0, large: 0 };
  // A scan's read-ahead can arrive after its program has ended, so its offsets tell it from the hot file's.
  proxy.onCall = ({ operations, args }) => {
    const read = args[operations.indexOf('READ')];
    if (read) reads[read.offset < 32 * MIB ? 'hot' : 'large'] += read.count;
  };
  return {
    ...mounted,
    proxy,
    reads,
    advise: (...words) => mounted.run([bin('nfs41ctl'), 'advise', ...words]),
    /** Yields the bytes that the job fetched from the server. */
    async fio(file, job = '--rw=read --bs=1m') {
      const before = reads[file];
      await mounted.run(
        `fio --name=job --filename=${file} --readonly --fadvise_hint=0 ${file === 'large' ? '--offset=32m' : ''} ${job}`,
      );
      return reads[file] - before;
    },
  };
}

test('a hot file outlasts a scan of 1 GiB under sequential_dontcache, but not one under sequential_cache', async () => {
  const { advise, fio } = await watchedMount();
  expect(await fio('hot')).toBe(32 * MIB);
  await advise('large', 'sequential_dontcache');
  expect(await fio('large')).toBe(1024 * MIB);
  expect(await fio('hot')).toBe(0);
  await advise('large', 'sequential_cache');
  await fio('large', '--rw=read --bs=1m --size=128m');
  expect(await fio('hot')).toBe(32 * MIB);
});

test('under recently_used a file outlasts any scan', async () => {
  const { advise, fio } = await watchedMount();
  await advise('hot', 'recently_used');
  await fio('hot');
  await advise('large', 'sequential_cache');
  await fio('large', '--rw=read --bs=1m --size=128m');
  expect(await fio('hot')).toBe(0);
});

test.each([
  ['single pages', '--rw=randread --bs=4k'],
  ['runs that look like streams', '--rw=randread:8 --bs=16k'],
  ['mapped pages', '--rw=randread --bs=4k --ioengine=mmap --fadvise_hint=random'],
])('under random, reading %s fetches at most 1.1 times as much', async (_, job) => {
  const { fio } = await watchedMount('advice=random');
  const fetched = await fio('large', `${job} --io_size=4m`);
  expect(fetched).toBeGreaterThan(3 * MIB);
  expect(fetched).toBeLessThanOrEqual(1.1 * 4 * MIB);
});

test.each(['advice=random', 'advice=intent_to_write', ''])(
  'with the options "%s", a scan of a partly cached file takes few READs',
  async (options) => {
    const { proxy, run } = await watchedMount(options);
    await run(
      'fio --name=x --filename=hot --readonly --fadvise_hint=0 --rw=randread --bs=8k --size=8m --io_size=3m',
    );
    const before = proxy.count('READ');
    await run('dd if=hot of=/dev/null bs=8k count=1024');
    expect(proxy.count('READ') - before).toBeLessThan(70);
  },
);

test.each(['read', 'randread'])('after prefetch, a %s of the range sends no READ', async (pattern) => {
  const { advise, fio, reads, run } = await watchedMount();
  await advise('hot', 'prefetch', '--offset', '8M', '--length', '16M');
  await waitFor(() => reads.hot >= 16 * MIB);
  await fio('hot', `--rw=${pattern} --bs=64k --offset=8m --size=16m`);
  expect(reads).toEqual({ hot: 16 * MIB, large: 0 });
  await run(['cmp', 'hot', `${server.directory}/hot`]);
});

test.each([2, 64])(
  'with %i slots, real reads pass a prefetch_opportunistic that the server sits on',
  async (slots) => {
    const { proxy, run, start } = await watchedMount(`slots=${slots}`);
    let held = 0;
    const released = new Promise((resolve) => {
      proxy.release = resolve;
    });
    proxy.onCall = ({ operations, args }) => {
      if (args[operations.indexOf('READ')]?.count !== MIB) return undefined;
      held++;
      return released;
    };
    const advising = start([bin('nfs41ctl'), 'advise', 'hot', 'prefetch_opportunistic']);
    await waitFor(() => held > 0);
    expect((await run('cat small')).stdout).toBe('small\n');
    await run('dd if=hot bs=4k skip=3 count=1 of=/dev/null');
    proxy.release();
    await advising.succeeded();
  },
);
