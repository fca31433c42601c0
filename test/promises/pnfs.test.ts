// pNFS on real mounts and through the library, with bytes counted by the servers.
import { randomBytes } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { connect } from '../../src/index.ts';
import { startTrace } from '../cli/ctl/watch/cases.ts';
import {
  bin,
  drivers,
  mount,
  run,
  startStripedServer,
  temporaryDirectory,
  waitFor,
} from '../support/index.js';

const SHARE = 2 << 20;
const SIZE = 3 * SHARE;

async function cluster() {
  const server = await startStripedServer({ args: ['--stripe-unit', '256K'] });
  const [source, data] = [join(temporaryDirectory(), 'source'), randomBytes(SIZE)];
  writeFileSync(source, data);
  async function moved(key = 'bytesWritten') {
    const counts = await server.control('counts');
    return [counts, ...counts.dataServers].map((each) => each[key]);
  }
  return {
    server,
    source,
    data,
    moved,
    isStored: () => readFileSync(join(server.directory, 'f')).equals(data),
  };
}

test.each(drivers)('with driver=%s, nfs41ctl shows each server with its bytes', async (driver) => {
  const { server, source, moved, isStored } = await cluster();
  const mounted = await mount(server, { options: `driver=${driver}` });
  await mounted.run(`cp ${source} f; dd if=f bs=1M iflag=direct | cmp - ${source}`);
  expect([await moved(), isStored()]).toEqual([[0, SHARE, SHARE, SHARE], true]);
  expect((await moved('bytesRead'))[0]).toBe(0);
  const rows = /^data server +127\.0\.0\.1:\d+: .*2\.0 MiB read, 2\.0 MiB written$/gm;
  for (const verb of ['status', 'stats']) expect((await mounted.ctl(verb)).match(rows)).toHaveLength(3);
  const metric = new RegExp(`^nfs41_server_written_bytes_total\\{.*role="data"\\} ${SHARE}$`, 'gm');
  expect((await mounted.ctl('stats', '--prometheus')).match(metric)).toHaveLength(3);
  await mounted.unmount();
});

test("trace ties a data server's calls to the request that waits for them", async () => {
  const { server, source } = await cluster();
  const mounted = await mount(server);
  await mounted.run(['cp', source, 'f']);
  const tracing = await startTrace(mounted);
  // In a dense layout, a data server has these bytes at another offset, and under another handle.
  await mounted.run('dd if=f of=f bs=256K skip=10 seek=20 count=3 conv=notrunc iflag=direct oflag=direct');
  const { lines } = await tracing.end();
  for (const call of ['read', 'write']) {
    const servers = lines
      .filter((line) => line.call === call)
      .map(
        ({ rpcs }) =>
          rpcs.findLast(({ operations }) => operations.join().includes(call.toUpperCase()))?.server,
      );
    expect(servers).toEqual(Array(3).fill(expect.stringMatching(/^127\.0\.0\.1:\d+$/)));
    expect(new Set(servers).size).toBe(3);
  }
  await mounted.unmount();
});

test('nopnfs leaves the data servers alone', async () => {
  const { server, source, moved } = await cluster();
  const mounted = await mount(server, { options: 'nopnfs' });
  await mounted.run(['cp', source, 'f']);
  expect(await moved()).toEqual([SIZE, 0, 0, 0]);
  expect(await mounted.ctl('status')).toContain('nopnfs');
  await mounted.unmount();
});

test('a power cut of a data server under an open file loses nothing, and status says why it is not used', async () => {
  const { server, source, moved, isStored } = await cluster();
  await server.control('track-unstable');
  const mounted = await mount(server);
  const writer = mounted.start(`exec dd of=f bs=1M iflag=fullblock < <(cat ${source} -)`);
  await waitFor(async () => (await moved())[2] === SHARE);
  await server.control('power-cut', 1);
  await waitFor(async () => /: failed, .*hangs up/.test(await mounted.ctl('status')));
  writer.stdin.end();
  await writer.succeeded();
  expect([isStored(), mounted.log().match(/stands in/g).length]).toEqual([true, 1]);
  await mounted.unmount();
});

test('the library and the nfs41 command use the data servers', async () => {
  const { server, source, data, moved, isStored } = await cluster();
  const url = `nfs://127.0.0.1:${server.port}`;
  const nfs = await connect(url);
  await nfs.writeFile('f', data);
  expect(nfs.stats().servers.map(({ writtenBytes }) => writtenBytes)).toEqual([0, SHARE, SHARE, SHARE]);
  await nfs.close();
  expect([isStored(), await server.control('layouts')]).toEqual([true, 0]);
  await run(`${bin('nfs41')} cat ${url}/f | cmp - ${source}`);
  expect((await moved('bytesRead')).slice(1)).not.toContain(0);
});
