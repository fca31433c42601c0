// The directory that a mount goes on: checking it, and clearing away what a dead daemon left there.
import { accessSync, constants, realpathSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { oneLine } from '../base/byte-string.ts';
import { hasErrno, RemedyError } from '../base/errors.ts';
import { type Log, messageOf } from '../base/log.ts';
import { getXattr } from '../sys/files/xattr.ts';
import { detach, type MountEntry, mountAt, mountTable } from '../sys/fuse/mount.ts';
import { detachThroughHelper } from '../sys/fuse/mount-helper.ts';
import { MOUNT_TYPE } from './driver.ts';

export const FUSE_DEVICE = '/dev/fuse';

export interface MountPoint {
  /** Absolute, with no symbolic link in it. */
  readonly path: string;
  /** The `server:/export` of a live mount of ours that is there already. */
  readonly mountedSource: string | undefined;
}

export function isRoot(): boolean {
  return process.geteuid?.() === 0;
}

export function checkFuseDevice(): void {
  try {
    if (statSync(FUSE_DEVICE).isCharacterDevice()) {
      accessSync(FUSE_DEVICE, constants.R_OK | constants.W_OK);
      return;
    }
  } catch (error) {
    throw fuseDeviceError(error);
  }
  throw fuseDeviceError(undefined);
}

const WITHOUT_A_MOUNT = '"nfs41 ls", "nfs41 cp" and the Node library need no mount';

export function fuseDeviceError(error: unknown): RemedyError {
  const code = (error as NodeJS.ErrnoException | undefined)?.code;
  if (code === 'EACCES' || code === 'EPERM') {
    const remedy = `give it mode 0666, or start the container with --device /dev/fuse; ${WITHOUT_A_MOUNT}`;
    return new RemedyError('EACCES', `this user may not open ${FUSE_DEVICE}`, remedy);
  }
  const remedy = `run "modprobe fuse", or start the container with --device /dev/fuse; ${WITHOUT_A_MOUNT}`;
  return new RemedyError('ENODEV', `${FUSE_DEVICE} is missing`, remedy);
}

function mountPointError(path: string, error: unknown): RemedyError {
  const subject = `the mount point ${oneLine(path)}`;
  switch ((error as NodeJS.ErrnoException).code) {
    case 'ENOENT':
      return new RemedyError('ENOENT', `${subject} does not exist`, 'create it with mkdir -p');
    case 'ENOTDIR':
      return new RemedyError('ENOTDIR', `${subject} is not a directory`, 'name a directory');
    case 'EACCES':
      return new RemedyError('EACCES', `${subject} is closed to this user`, 'use a directory of your own');
    case 'ENOTCONN':
      return new RemedyError('ENOTCONN', `${subject} is on a dead FUSE mount`, 'remove that with umount -l');
    default:
      return new RemedyError(
        'EINVAL',
        `${subject} is unusable (${oneLine(messageOf(error))})`,
        'name a directory',
      );
  }
}

/** A live daemon answers for this name by itself, whatever its server does; `stat` might be cached, or hang. */
function isDead(path: string): boolean {
  try {
    getXattr(path, 'system.nfs41.version');
    return false;
  } catch (error) {
    return hasErrno(error, 'ENOTCONN') || hasErrno(error, 'ECONNABORTED');
  }
}

function detachAsThisUser(path: string): void {
  if (isRoot()) detach(path);
  else detachThroughHelper(path);
}

/** Checks that `given` is a directory, after removing any dead mount of ours from it. Throws RemedyErrors. */
export function prepareMountPoint(given: string, log: Log): MountPoint {
  let path: string;
  try {
    // The C library only reads links, which a dead mount survives; Node's own version would stat it.
    path = realpathSync.native(given === '' ? given : resolve(given));
  } catch (error) {
    throw mountPointError(given, error);
  }
  for (let found = mountAt(path); found?.type === MOUNT_TYPE; found = mountAt(path)) {
    if (!isDead(path)) return { path, mountedSource: found.source };
    try {
      detachAsThisUser(path);
    } catch (error) {
      const cause = `a dead mount on ${oneLine(path)} cannot be removed (${messageOf(error)})`;
      throw new RemedyError('EBUSY', cause, 'run umount -l on it as root');
    }
    log.warning(`removed a dead mount of ${found.source} from ${path}`);
  }
  try {
    if (statSync(path).isDirectory()) return { path, mountedSource: undefined };
  } catch (error) {
    throw mountPointError(given, error);
  }
  throw mountPointError(given, { code: 'ENOTDIR' });
}

/**
 * While autofs expires a mount, each walk to it waits, and the expiry waits for the daemon's answer to a `stat`.
 * So a daemon that still has to answer must not walk there.
 */
function isOnAutofs(table: readonly MountEntry[], path: string): boolean {
  return table.some(({ type, mountPoint }) => type === 'autofs' && `${path}/`.startsWith(`${mountPoint}/`));
}

/**
 * Takes the file system numbered `device` out of the tree, wherever it is mounted by now. Once its
 * connection has ended the number may be another daemon's, so then only dead mounts go. Those of autofs go only then.
 */
export function removeMounts(device: string, connection: 'live' | 'ended', log: Log): void {
  const table = mountTable();
  for (const { mountPoint } of table.filter((entry) => entry.device === device)) {
    if (connection === 'live' && isOnAutofs(table, mountPoint)) continue;
    const uppermost = mountAt(mountPoint);
    if (uppermost?.device !== device || uppermost.type !== MOUNT_TYPE) continue;
    if (connection === 'ended' && !isDead(mountPoint)) continue;
    try {
      detachAsThisUser(mountPoint);
    } catch (error) {
      log.warning(`cannot unmount ${mountPoint} (${messageOf(error)}); run umount -l on it`);
    }
  }
}
