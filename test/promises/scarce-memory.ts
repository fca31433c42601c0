// A daemon whose memory limit is below its cachesize.
import { readFileSync } from 'node:fs';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { mount, run, temporaryDirectory } from '../support/index.js';

const MIB = 1 << 20;

export function describeScarceMemory(startServer) {
  let server;
  let source;
  beforeAll(async () => {
    server = await startServer();
    source = `${temporaryDirectory('data')}/source`;
    await run(`head -c 192M /dev/urandom >${source}`);
  });

  test.each([
    ['as', 'VmSize', 100],
    ['data', 'VmData', 180],
  ])('under a limit on %s, the cache stays smaller and no data is lost', async (limit, field, spare) => {
    const mounted = await mount(server, { options: 'cachesize=512M', deadline: 110_000 });
    onTestFinished(() => mounted.stop());
    await mounted.run('ls');
    const status = readFileSync(`/proc/${mounted.pid}/status`, 'latin1');
    const used = 1024 * Number(new RegExp(`${field}:\\s*(\\d+)`).exec(status)[1]);
    await run(['prlimit', `--pid=${mounted.pid}`, `--${limit}=${used + spare * MIB}`]);
    await mounted.run(`cp ${source} ${limit}; cmp ${source} ${limit}`);
    await mounted.run(`dd if=${limit} iflag=direct bs=1M | cmp ${source}`);
    await server.run(`cmp ${source} ${limit}`);
    await mounted.run(`rm ${limit}`);
    expect(mounted.log().match(/the cache stays at \d+ MiB/g)).toHaveLength(1);
    await mounted.unmount();
  });
}
