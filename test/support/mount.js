import { accessSync, constants, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { onCleanUp, temporaryDirectory } from './cleanup.js';
import { commandsIn, run, start } from './commands.js';
import { bin } from './project.js';

export const drivers = ['kernel', 'fuse-native'];

/** Asks the mount table, not the mount, so it answers whatever state the daemon is in. */
export function isMounted(path) {
  const unescaped = (text) => text.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(+`0o${octal}`));
  return readFileSync('/proc/self/mounts', 'utf8')
    .split('\n')
    .some((line) => unescaped(line.split(' ')[1] ?? '') === path);
}

export function whyNoFuse() {
  try {
    accessSync('/dev/fuse', constants.R_OK | constants.W_OK);
  } catch (error) {
    return `cannot open /dev/fuse (${error.code}): run "modprobe fuse", or start the container with "--device /dev/fuse --cap-add SYS_ADMIN"`;
  }
}

/** The latest daemon that a keeper has started. A process without one is the daemon itself. */
export function daemonUnder(keeper) {
  const isDaemon = (pid) => {
    try {
      const [, name, state, parent] = /\((.*)\) (\S) (\d+)/.exec(readFileSync(`/proc/${pid}/stat`, 'utf8'));
      return Number(parent) === keeper && name === 'nfs41-mount' && state !== 'Z';
    } catch {
      return false;
    }
  };
  return (
    readdirSync('/proc')
      .map(Number)
      .findLast((pid) => pid > 0 && isDaemon(pid)) ?? keeper
  );
}

function memoryMib(pid, field) {
  return (
    Number(new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024
  );
}

const umount = (path, ...flags) =>
  process.getuid() === 0
    ? ['umount', '-c', '-i', ...flags, path]
    : ['fusermount3', '-u', ...(flags.length > 0 ? ['-z'] : []), path];

/**
 * Mounts `server` with the daemon as a child. After `deadline` ms the daemon is killed, which frees
 * every process that waits on the mount. With `server.below`, its `path` and commands lie in that directory of the mount.
 */
export async function mount(server, settings = {}) {
  const { options = [], args = [], env, user, deadline = 600_000, source = server.source } = settings;
  const { path = temporaryDirectory('mount'), program = bin('nfs41-mount') } = settings;
  const obstacle = whyNoFuse();
  if (obstacle) throw new Error(obstacle);
  const allOptions = [`port=${server.port}`, options].flat().filter(Boolean).join(',');
  const daemon = start([program, '--foreground', ...args, '-o', allOptions, source, path], {
    env,
    user,
    timeout: deadline,
    wrapper: settings.wrapper,
  });
  const stop = onCleanUp(async () => {
    // A daemon that is killed leaves its state on the server for a lease, so give it a moment.
    const killer = setTimeout(daemon.kill, 3000);
    if (isMounted(path)) await run(umount(path, '-f', '-l'), { check: false });
    await daemon.exited;
    clearTimeout(killer);
  });
  await daemon.waitUntil(() => isMounted(path), 'the mount');
  const top = join(path, server.below ?? '');
  return {
    path: top,
    server,
    /** The process that serves the mount now. `kill` signals its keeper too. */
    get pid() {
      return daemonUnder(daemon.pid);
    },
    keeperPid: daemon.pid,
    /** In MiB: the daemon's peak, and what its keeper has now. */
    peakMib() {
      const pid = daemonUnder(daemon.pid);
      return memoryMib(pid, 'VmHWM') + (pid === daemon.pid ? 0 : memoryMib(daemon.pid, 'VmRSS'));
    },
    exited: daemon.exited,
    kill: daemon.kill,
    log: () => daemon.stdout() + daemon.stderr(),
    ...commandsIn(top),
    /** Runs `nfs41ctl VERB MOUNTPOINT ...`, and returns what it prints. */
    ctl: async (verb, ...words) => (await run([bin('nfs41ctl'), verb, path, ...words])).stdout,
    /** A plain `umount`. Fails unless that works and the daemon then ends with status 0. */
    async unmount() {
      await run(umount(path));
      await daemon.succeeded();
      await stop();
    },
    stop,
  };
}
