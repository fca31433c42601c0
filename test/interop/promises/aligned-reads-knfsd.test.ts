// knfsd returns wrong bytes for a later READ of a COMPOUND, unless its data begins a page of the reply.
import { expect, test } from 'vitest';
import { md5Line, randomFiles } from '../../guessing/random-files.js';
import { mount, startKnfsd, startProxy } from '../../support/index.js';

const readsIn = ({ operations }) => operations.filter((name) => name === 'READ').length;
const around = (size) => [-25, -24, -23, -17, -16, -15, -1, 0, 1, 3].map((more) => size + more);

test('files of sizes around the pages are read ahead in few calls, and have their own bytes', async () => {
  const server = await startKnfsd();
  const sizes = [...around(8192), ...around(4096), 0, 1, 100, ...around(12288), ...around(65536), 200_000];
  const files = await randomFiles(server, 'sizes', [...sizes, ...Array(60).fill(4096)]);
  for (const options of ['cto', 'nocto']) {
    const proxy = await startProxy(server);
    const mounted = await mount(proxy, { options });
    expect((await mounted.run('md5sum sizes/*')).stdout).toBe(files.map(({ line }) => line).join(''));
    expect(proxy.calls.filter((call) => readsIn(call) > 0).length).toBeLessThan(files.length / 2);
    await mounted.unmount();
  }
});

test('a file that shrinks before its READ spoils none of those behind it', async () => {
  const server = await startKnfsd();
  const files = await randomFiles(server, 'shrinking', Array(30).fill(9000));
  const proxy = await startProxy(server);
  const mounted = await mount(proxy, { options: 'nocto,nodeleg' });
  const held = proxy.hold((call) => readsIn(call) > 6);
  const summing = mounted.run('md5sum shrinking/*');
  await held.arrived;
  // The pattern is known by the fifth file, so the sixth is in the first shared call.
  const { name, data } = files[5];
  await server.run(['truncate', '-s', '5001', name]);
  held.release();
  files[5].line = md5Line(name, data.subarray(0, 5001));
  expect((await summing).stdout).toBe(files.map(({ line }) => line).join(''));
});
