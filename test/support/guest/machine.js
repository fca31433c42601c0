// A Debian 6.12 kernel under QEMU, for what a container lacks: knfsd, the kernel's NFS client and an
// RDMA device. It sees this machine's files read-only, and reaches no network but itself.
import { copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onCleanUp, temporaryDirectory } from '../cleanup.js';
import { quote, run, start } from '../commands.js';
import { freePort } from '../ports.js';
import { projectRoot } from '../project.js';

/** The last part goes up by one whenever `prepare` changes what it makes. */
const cache = join(process.env.GUEST_CACHE ?? '/var/cache/nfs-guest', '1');
const lease = 15;
const beside = (name) => fileURLToPath(new URL(name, import.meta.url));

/** Resolves to what any process needs to use the guest. */
export async function bootGuest() {
  await run([beside('prepare'), cache], { timeout: 900_000 });
  const home = temporaryDirectory('guest');
  const shared = join(home, 'shared');
  const port = await freePort();
  mkdirSync(join(shared, '.jobs'), { recursive: true, mode: 0o755 });
  copyFileSync(beside('boot'), join(shared, '.boot'));
  const settings = {
    PATH: `${process.env.PATH}:/usr/sbin:/sbin`,
    PROJECT: projectRoot,
    KERNEL: join(cache, 'kernel'),
    SHARED: shared,
    LEASE: lease,
  };
  const assignments = Object.entries(settings).map(([name, value]) => `${name}=${quote(value)}\n`);
  writeFileSync(join(shared, '.settings'), assignments.join(''));
  // One processor: with two, emulation now and then crashes a kernel that is patching its own code.
  const qemu = start(
    `mkfifo -m 600 console; truncate -s 16G disk; mkfs.ext4 -q -E lazy_itable_init=1,lazy_journal_init=1 disk
     exec qemu-system-x86_64 -accel tcg -cpu max -smp 1 -m 4G -no-reboot \\
       -nodefaults -display none -serial stdio -kernel "$CACHE/vmlinuz" -initrd "$CACHE/initrd" \\
       -append 'console=ttyS0 quiet loglevel=1 panic=-1 mitigations=off net.ifnames=0' \\
       -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap \\
       -virtfs local,path=shared,mount_tag=out,security_model=none \\
       -drive file=disk,format=raw,if=virtio,cache=unsafe \\
       -nic user,model=virtio-net-pci,restrict=on,hostfwd=tcp:127.0.0.1:${port}-:2049 <>console`,
    { cwd: home, env: { CACHE: cache } },
  );
  onCleanUp(() => {
    qemu.kill();
    return qemu.exited;
  });
  await qemu.waitForOutput('the guest is ready', 600_000);
  return { shared, port, lease, pid: qemu.pid, console: join(home, 'console') };
}

/** Lets the processes started from now on share one guest, which boots when the first asks for it. */
export function offerGuest() {
  let booting;
  const listener = createServer(async (socket) => {
    socket.on('error', () => {});
    booting ??= bootGuest().catch((error) => ({ failure: error.message }));
    socket.end(JSON.stringify(await booting));
  });
  process.env.NFS41_TEST_GUEST = join(temporaryDirectory('offer'), 'socket');
  listener.listen(process.env.NFS41_TEST_GUEST);
  onCleanUp(() => listener.close());
}
