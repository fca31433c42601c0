// The server, the links and the clients that the sections measure.
import { readdirSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { bin, isMounted, mount, onCleanUp, run, start, temporaryDirectory } from '../test/support/index.js';
import { exportAt } from '../test/support/server-process.js';

export const DELAY_MILLISECONDS = 2;
export const PEER = 'fuse-nfs';

/** The mount command that is measured. */
export const build = { program: bin('nfs41-mount') };

export const script = (name) => [process.execPath, fileURLToPath(new URL(name, import.meta.url))];

let names = 0;
/** Ganesha goes on serving a name that was removed behind its back, so none is used twice. */
export const freshName = (stem) => `${stem}-${++names}`;

export async function secondsOf(work) {
  const began = performance.now();
  await work();
  return (performance.now() - began) / 1000;
}

export async function behindDelay(
  server,
  mibPerSecond = Number.POSITIVE_INFINITY,
  delay = DELAY_MILLISECONDS,
) {
  const proxy = start([...script('delay-proxy.js'), server.port, delay, mibPerSecond]);
  onCleanUp(() => proxy.kill());
  const [, port] = await proxy.waitForOutput(/port (\d+)\n/);
  return exportAt(server.host, Number(port), server.path);
}

/** Makes a file on the server's own disk. It is not sparse, and its pages are in the server's memory. */
export function layOut(server, name, bytes) {
  return server.run([
    'fio',
    `--name=${name}`,
    `--filename=${name}`,
    `--size=${bytes}`,
    '--rw=write',
    '--bs=1m',
    '--end_fsync=1',
  ]);
}

/** Of all threads of a process that is still running. */
export function cpuSeconds(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1).split(' ');
  return (Number(fields[11]) + Number(fields[12])) / 100;
}

/** `VmHWM` is the peak of resident memory, and `VmRSS` the present amount. */
export function memoryMib(pid, field = 'VmHWM') {
  return (
    Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024
  );
}

function processWithArgument(word) {
  return readdirSync('/proc').find((pid) => {
    try {
      return /^\d+$/.test(pid) && readFileSync(`/proc/${pid}/cmdline`, 'utf8').split('\0').includes(word);
    } catch {
      return false;
    }
  });
}

async function mountPeer({ host, port, path: exported }) {
  const path = temporaryDirectory('peer');
  await run([process.env.FUSE_NFS, '-n', `nfs://${host}${exported}?version=4&nfsport=${port}`, '-m', path]);
  const unmount = onCleanUp(() => run(['umount', '-l', path]));
  return { path, pid: processWithArgument(path), unmount };
}

/** Runs `work` on a fresh mount, so with cold caches. `client` is a driver or the peer. */
export async function onMount(client, link, options, work) {
  const mounted =
    client === PEER
      ? await mountPeer(link)
      : await mount(link, { options: [`driver=${client}`, ...options], program: build.program });
  if (!isMounted(mounted.path)) throw new Error(`${client} did not mount ${mounted.path}`);
  const result = await work(mounted);
  await mounted.unmount();
  return result;
}
