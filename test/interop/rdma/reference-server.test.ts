import { beforeAll, expect, test } from 'vitest';
import { commandsIn } from '../../support/commands.js';
import { bin, guest, mountWithKernel } from '../../support/index.js';
import { checksum, directoryInGuest, MIB, mountOverRdma } from './in-guest.ts';

const PORT = 20149;
let directory: string;
let server: ReturnType<typeof commandsIn>;

beforeAll(async () => {
  const machine = await guest();
  directory = await directoryInGuest();
  server = commandsIn(directory, machine.start);
  const listen = ['--listen', machine.address, '--port', PORT, '--rdma', PORT];
  const env = { XDG_STATE_HOME: await directoryInGuest() };
  const serving = machine.start([bin('nfs41-serve'), directory, ...listen, '--no-root-squash'], { env });
  const listens = async () => (await machine.run('rdma resource show cm_id')).stdout.includes(`:${PORT}`);
  await serving.waitUntil(listens, 'nfs41-serve to listen', 300_000);
  await server.run(`head -c ${3 * MIB + 1} /dev/urandom >source`);
});

test("the kernel's client copies both ways, and reads long listings and links", async () => {
  const target = 'x'.repeat(4001);
  await server.run('mkdir many; cd many; seq -f entry-%g 300 | xargs touch');
  const mount = await mountWithKernel({ path: '/' }, { options: `vers=4.2,proto=rdma,port=${PORT}` });
  expect((await server.run(['grep', mount.path, '/proc/mounts'])).stdout).toContain('proto=rdma');
  expect(await checksum(mount, 'source')).toBe(await checksum(server, 'source'));
  await mount.run(`dd bs=1M if=${directory}/source of=from-kernel; ln -s ${target} long-link`);
  await server.run('cmp source from-kernel; cp -P long-link other-link');
  expect((await mount.run('readlink other-link')).stdout.trim()).toBe(target);
  expect((await mount.run('ls many | wc -l')).stdout.trim()).toBe('300');
  await mount.stop();
});

test("the drafts' reads and writes with advice are placed directly", async () => {
  const mount = await mountOverRdma({ path: '/' }, { options: [`port=${PORT}`, 'advice=sequential_cache'] });
  await mount.run('dd bs=1M if=source of=advised');
  await server.run('cmp source advised');
  const { operations, directBytes, inlineBytes } = await mount.stats();
  expect(operations.READ_WITH_ADVICE.bytes).toBeGreaterThanOrEqual(3 * MIB);
  expect(operations.WRITE_WITH_ADVICE.bytes).toBeGreaterThanOrEqual(3 * MIB);
  expect(directBytes / (directBytes + inlineBytes)).toBeGreaterThan(0.95);
  await mount.unmount();
});
