// What advice does to the kernel's pages, above the daemon's cache.
import { beforeAll, expect, test } from 'vitest';
import { MiB, measure } from '../../extensions/tools.ts';
import { mount, startGanesha } from '../../support/index.js';

let server;
beforeAll(async () => {
  server = await startGanesha();
  await server.run('truncate -s 192M scan');
});

test('a scan under sequential_dontcache leaves little in the kernel, though the advice came after the open', async () => {
  const mounted = await mount(server);
  const resident = async (hint: string) => {
    const script = `exec 3< scan; setfattr -n system.nfs41.advice -v ${hint} scan; cat <&3 > /dev/null`;
    return Number(
      (await mounted.run(`${script}; fincore -b -n -o RES scan; dd if=scan iflag=nocache count=0`)).stdout,
    );
  };
  expect(await resident('none')).toBeGreaterThan(64 * MiB);
  expect(await resident('sequential_dontcache')).toBeLessThan(64 * MiB);
});

test('under random, the kernel does not read ahead even of a short run', async () => {
  const mounted = await mount(server, { options: 'advice=random' });
  const { bytesOf } = await measure(mounted, () => mounted.run('dd if=scan of=/dev/null bs=8k count=32'));
  expect(bytesOf('READ')).toBe(MiB / 4);
});

test('a file under random can still be mapped, while another descriptor reads it', async () => {
  const mounted = await mount(server);
  await mounted.run('head -c 1M /dev/zero > mapped');
  const reader = mounted.start('exec 3< mapped; cat <&3 > /dev/null; echo open; read');
  await reader.waitForOutput('open');
  await mounted.run('setfattr -n system.nfs41.advice -v random mapped');
  const job =
    'fio --name=x --filename=mapped --ioengine=mmap --rw=randwrite --verify=crc32c --verify_state_save=0';
  await mounted.run(`${job} --end_fsync=1`, { timeout: 60_000 });
  reader.kill();
  await mounted.run(['cmp', 'mapped', `${server.directory}/mapped`]);
});
