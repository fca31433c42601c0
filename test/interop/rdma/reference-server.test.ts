import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { commandsIn } from '../../support/commands.js';
import { bin, guest, mountWithKernel } from '../../support/index.js';
import { checksum, directoryInGuest, MIB, mountOverRdma } from './in-guest.ts';

const PORT = 20149;
let directory: string;
let server: ReturnType<typeof commandsIn>;

/** The number that the kernel gave the identifier that listens there. */
async function listenerOn(port: number) {
  const { stdout } = await (await guest()).run('rdma resource show cm_id');
  const line = stdout.split('\n').find((each) => each.includes('LISTEN') && each.includes(`:${port}`));
  return line?.match(/cm-idn (\d+)/)?.[1];
}

async function serveOverRdma(address: string, port: number) {
  const listen = ['--listen', address, '--port', port, '--rdma', port];
  const env = { XDG_STATE_HOME: await directoryInGuest() };
  const serving = (await guest()).start([bin('nfs41-serve'), directory, ...listen, '--no-root-squash'], {
    env,
  });
  await serving.waitUntil(() => listenerOn(port), 'nfs41-serve to listen', 300_000);
  return serving;
}

beforeAll(async () => {
  const machine = await guest();
  directory = await directoryInGuest();
  server = commandsIn(directory, machine.start);
  await serveOverRdma(machine.address, PORT);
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

test('the listener and a mount carry on after a bond fails over', async () => {
  const machine = await guest();
  const [address, port] = ['192.0.2.1', PORT + 1];
  onTestFinished(() => machine.run('rdma link delete rxe1; ip link delete bond1', { check: false }));
  await machine.run(`
    ip link add bond1 type bond mode active-backup fail_over_mac active
    for name in left right; do ip link add $name type dummy; ip link set $name master bond1; done
    ip address add ${address}/24 dev bond1; ip link set bond1 up
    rdma link add rxe1 type rxe netdev bond1`);
  const serving = await serveOverRdma(address, port);
  const mount = await mountOverRdma({ path: '/' }, { address, options: [`port=${port}`] });
  const before = await listenerOn(port);

  // The kernel raises ADDR_CHANGE only if the hardware address changes too.
  await machine.run('ip link set bond1 type bond active_slave right');
  const listensAgain = async () => ![undefined, before].includes(await listenerOn(port));
  await serving.waitUntil(listensAgain, 'a new listener', 300_000);
  await mount.run('echo after >failover');
  expect((await server.run('cat failover')).stdout).toBe('after\n');
  await mount.unmount();
  serving.kill();
  await serving.exited;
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
