import { expect, test } from 'vitest';
import { waitingWritersKeepTheBound } from '../../promises/waiting-writers.ts';
import { mount, startGanesha } from '../../support/index.js';

test('1,000 waiting writers keep the memory promise on Ganesha, and lose nothing', async () => {
  await waitingWritersKeepTheBound(await startGanesha({ lease: 90 }), 1000);
});

test.each([64, 512])('direct writes at depth %i and cat of the same file both run', async (depth) => {
  const mounted = await mount(await startGanesha(), { deadline: 90_000 });
  await mounted.run('head -c 16M /dev/urandom >shared');
  const reader = mounted.start('while cat shared >/dev/null; do echo read; done');
  await mounted.run(
    `fio --name=job --filename=shared --size=16m --direct=1 --ioengine=libaio --iodepth=${depth} --rw=randwrite --bs=4k --verify=crc32c --verify_fatal=1 --verify_state_save=0`,
  );
  const passes = reader.stdout().length;
  await reader.waitUntil(() => reader.stdout().length > passes, 'one more pass');
  reader.kill();
  await mounted.run(['cmp', 'shared', `${mounted.server.directory}/shared`]);
  expect(mounted.log()).not.toContain('report');
});
