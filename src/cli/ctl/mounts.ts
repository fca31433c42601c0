// The nfs41 mounts of this machine, from the mount table.
import { execFile } from 'node:child_process';
import { realpathSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { attempt } from '../../base/attempt.ts';
import { MOUNT_TYPE } from '../../fuse/driver.ts';
import { mountTable } from '../../sys/fuse/mount.ts';
import type { MountStatus } from '../../vfs/control/reports.ts';
import { table, wordText } from './text.ts';

/** A mount whose daemon gave no status has only the first three. */
export type ListedMount = { mountPoint: string; source: string; state: string } & Partial<
  Omit<MountStatus, 'state'>
>;

const DAEMON_PATIENCE = 5000;
const ASKED_AT_ONCE = 4;
const CTL = fileURLToPath(new URL('./main.js', import.meta.url));

/** `path` itself if it is on no mount of ours. Unlike Node's own realpath, libc's asks for no attributes. */
export function mountPointOf(path: string): string {
  const real = attempt(() => realpathSync.native(path));
  if (real === undefined) return path;
  const holder = mountTable().findLast(({ mountPoint }) =>
    `${real}/`.startsWith(mountPoint === '/' ? '/' : `${mountPoint}/`),
  );
  return holder?.type === MOUNT_TYPE ? holder.mountPoint : path;
}

function stateAfter(killed: boolean | undefined, message: string): string {
  if (killed) return 'daemon not answering';
  if (message.includes('whose daemon has ended')) return 'daemon ended';
  return message.includes('is closed to this user') ? 'closed to this user' : 'unreachable';
}

/** In a process of its own: only SIGKILL ends a wait for a daemon that is stopped. */
function askStatus(mountPoint: string): Promise<MountStatus | { state: string }> {
  return new Promise((resolve) => {
    const limit = { timeout: DAEMON_PATIENCE, killSignal: 'SIGKILL' } as const;
    execFile(process.execPath, [CTL, 'status', '--json', mountPoint], limit, (error, stdout, stderr) =>
      resolve(error ? { state: stateAfter(error.killed, stderr) } : JSON.parse(stdout)),
    );
  });
}

export async function listMounts(): Promise<ListedMount[]> {
  const all = mountTable();
  const ours = all.filter(({ type }) => type === MOUNT_TYPE);
  const listed: ListedMount[] = [];
  for (let from = 0; from < ours.length; from += ASKED_AT_ONCE) {
    const asking = ours.slice(from, from + ASKED_AT_ONCE).map(async (entry) => {
      const { mountPoint, source } = entry;
      const covered = all.findLast((other) => other.mountPoint === mountPoint) !== entry;
      return { mountPoint, source, ...(covered ? { state: 'covered' } : await askStatus(mountPoint)) };
    });
    listed.push(...(await Promise.all(asking)));
  }
  return listed;
}

export function mountsText(mounts: readonly ListedMount[]): string {
  if (mounts.length === 0) return 'there is no nfs41 mount\n';
  const rows = mounts.map(({ mountPoint, source, state, version = '-', security = '-', daemonPid = '-' }) => [
    wordText(mountPoint),
    wordText(source),
    state,
    version,
    security,
    String(daemonPid),
  ]);
  return table([['mount', 'server', 'state', 'version', 'security', 'daemon'], ...rows], 'left');
}
