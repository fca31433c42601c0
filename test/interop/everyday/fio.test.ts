import { beforeAll, describe, expect, it } from 'vitest';
import { drivers, mount, run, startGanesha, temporaryDirectory } from '../../support/index.js';

const ways = ['--ioengine=psync', '--ioengine=libaio --iodepth=8 --direct=1', '--ioengine=mmap'];
const jobs = ways.flatMap((way) =>
  ['write', 'randwrite'].flatMap((order) =>
    ['--bs=64k --size=8m', '--bs=12345 --size=4938000'].map((blocks) => `${way} --rw=${order} ${blocks}`),
  ),
);

describe.each(drivers)('with driver=%s on Ganesha', (driver) => {
  let server;
  let mounted;
  beforeAll(async () => {
    server = await startGanesha();
    // Smaller than the four files together, so that pages are evicted while others are written.
    mounted = await mount(server, { options: `driver=${driver},cachesize=16M` });
  });

  it.each(jobs)("four fio jobs verify with %s, also in the server's own directory", async (job) => {
    const fio = `fio --name=job --numjobs=4 --verify=crc32c --verify_fatal=1 --verify_state_save=0 --group_reporting --output-format=json ${job}`;
    const options = { cwd: temporaryDirectory() };
    const through = await run(`${fio} --directory=${mounted.path} --end_fsync=1`, options);
    const direct = await run(
      `${fio} --directory=${server.directory} --verify_only --direct=0 --ioengine=psync`,
      options,
    );
    for (const { stdout } of [through, direct]) {
      const [result] = JSON.parse(stdout.slice(stdout.indexOf('{'))).jobs;
      expect(result.error).toBe(0);
      expect(result.read.io_bytes).toBeGreaterThan(19_000_000);
    }
    await mounted.run('rm job.*');
  });

  it('a sparse file with data beyond 5 GiB reads back on a fresh mount', async () => {
    const place = (word, offset) =>
      `printf ${word} | dd of=sparse seek=${offset} oflag=seek_bytes conv=notrunc status=none`;
    await mounted.run(`${place('low', 1)}; ${place('high', 5 * 2 ** 30 + 4095)}`);
    const check = `stat -c %s sparse; head -c 5 sparse; tail -c 6 sparse`;
    const fresh = await mount(server, { options: `driver=${driver}` });
    for (const side of [fresh, server]) {
      expect((await side.run(check)).stdout).toBe(`${5 * 2 ** 30 + 4099}\n\0low\0\0\0high`);
    }
  });
});
