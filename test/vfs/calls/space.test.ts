// What the behaviour table's fallocate and lseek cases leave out.
import { beforeAll, expect, test } from 'vitest';
import { measure } from '../../extensions/tools.ts';
import { mount, startReferenceServer } from '../../support/index.js';

let server;
let mounted;
beforeAll(async () => {
  server = await startReferenceServer();
  mounted = await mount(server);
});

test('zeroing a range replaces unflushed data, grows the file, and the next append follows it', async () => {
  const script =
    'exec 3>> zeroed; printf abcdef >&3; fallocate -z -o 2 -l 6 zeroed; printf end >&3; cat zeroed';
  expect((await mounted.run(script)).stdout).toBe('ab\0\0\0\0\0\0end');
  expect((await server.run('cat zeroed')).stdout).toBe('ab\0\0\0\0\0\0end');
});

test('reserving space past the end is refused, and fallocate works afterwards', async () => {
  const { stdout } = await mounted.run(
    ': > kept; fallocate -n -l 4k kept || fallocate -l 9 kept; stat -c %s kept',
  );
  expect(stdout).toBe('9\n');
});

test('a copy on the server replaces what was cached of its target', async () => {
  await mounted.run(
    'head -c 1M /dev/urandom > source; head -c 1M /dev/zero > target; cat target > /dev/null',
  );
  const { ran } = await measure(mounted, () => mounted.run('cat source 1<> target'));
  expect(ran('COPY') + ran('CLONE')).toBe(1);
  await mounted.run(`cmp source target; cmp source ${server.directory}/target`);
});

test('a small file is copied by reading and writing, which takes fewer calls', async () => {
  const { ran } = await measure(mounted, () =>
    mounted.run('echo small > small; cp small again; cmp small again'),
  );
  expect([ran('COPY'), ran('CLONE'), ran('COMMIT')]).toEqual([0, 0, 0]);
});
