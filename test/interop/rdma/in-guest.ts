// RDMA exists only in the guest, so both ends of every mount here run in it.
import { randomUUID } from 'node:crypto';
import { commandsIn } from '../../support/commands.js';
import { bin, guest, onCleanUp } from '../../support/index.js';

export const MIB = 1 << 20;
export const RDMA_PORT = 20049;
/** The usual limit on locked memory, without root's exemption from it. */
const AS_LIMITED_AS_A_USER = ['prlimit', `--memlock=${8 * MIB}`, 'setpriv', '--bounding-set=-ipc_lock'];

export async function directoryInGuest() {
  const directory = `/tmp/rdma-${randomUUID()}`;
  await (await guest()).run(['mkdir', directory]);
  return directory;
}

/** Our client over RDMA. `server.path` is the export. */
export async function mountOverRdma(
  server: { path: string },
  { options = [], address }: { options?: string[]; address?: string } = {},
) {
  const machine = await guest();
  const path = await directoryInGuest();
  const source = `${address ?? machine.address}:${server.path}`;
  const daemon = machine.start([
    ...AS_LIMITED_AS_A_USER,
    bin('nfs41-mount'),
    '--foreground',
    '-o',
    ['proto=rdma', ...options].join(),
    source,
    path,
  ]);
  const stop = onCleanUp(() => machine.run(['umount', '-c', '-i', '-f', '-l', path], { check: false }));
  await daemon.waitForOutput('mounted ', 300_000);
  // What nfs41ctl prints, without the seconds that starting Node takes here.
  const ask = async (what: string) =>
    JSON.parse((await machine.run(['getfattr', '--only-values', '-n', `system.nfs41.${what}`, path])).stdout);
  return {
    path,
    ...commandsIn(path, machine.start),
    daemon,
    kill: daemon.kill,
    log: () => daemon.stderr(),
    status: () => ask('status'),
    stats: () => ask('stats'),
    async unmount() {
      await machine.run(['umount', '-c', '-i', path]);
      await daemon.succeeded();
      await stop();
    },
  };
}

/** The SHA-256 of a file, as `place` sees it. */
export async function checksum(place: { run(script: string): Promise<{ stdout: string }> }, name: string) {
  return (await place.run(`sha256sum <${name}`)).stdout;
}
