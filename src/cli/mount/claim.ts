// Making sure that a directory gets one mount, however many commands ask for it at once.
import { closeSync, constants, openSync } from 'node:fs';
import { type Clock, sleep } from '../../base/clock.ts';
import { RemedyError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { prepareMountPoint } from '../../fuse/mount-point.ts';
import { tryLock } from '../../sys/process/daemon-calls.ts';

/** Anyone who can read the directory can hold its lock, so the wait for it must end. */
const LONGEST_WAIT = 3000;

/** Returns the directory's canonical path. */
export function vacantMountPoint(given: string, log: Log): string {
  const { path, mountedSource } = prepareMountPoint(given, log);
  if (mountedSource === undefined) return path;
  throw new RemedyError('EBUSY', `${mountedSource} is already mounted on ${path}`, 'unmount it first');
}

/** Runs `mount` if the directory is still vacant: another daemon may have waited for the same server. */
export async function mountingAlone<T>(
  path: string,
  clock: Clock,
  log: Log,
  mount: () => Promise<T>,
): Promise<T> {
  vacantMountPoint(path, log);
  let directory: number;
  try {
    directory = openSync(path, constants.O_RDONLY | constants.O_DIRECTORY);
  } catch {
    // The driver says best why such a directory is of no use.
    return mount();
  }
  try {
    const deadline = clock.now() + LONGEST_WAIT;
    while (!tryLock(directory) && clock.now() < deadline) await sleep(clock, 20);
    vacantMountPoint(path, log);
    return await mount();
  } finally {
    closeSync(directory);
  }
}
