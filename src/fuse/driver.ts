// What the two drivers have in common, as the command sees them.

import type { Clock } from '../base/clock.ts';
import type { Log } from '../base/log.ts';
import type { MountFlag } from '../sys/fuse/mount.ts';
import type { FileSystem, Permissions } from '../vfs/file-system.ts';
import type { RequestJournal } from './kernel/request-journal.ts';

export type { MountFlag };

export const MOUNT_SUBTYPE = 'nfs41';
export const MOUNT_TYPE = `fuse.${MOUNT_SUBTYPE}`;

/** For `nfs41ctl status`. docs/drivers.md has the whole list. */
export const FUSE_NATIVE_LIMITS: readonly string[] = [
  'locks stay on this machine',
  'other users cannot enter',
  'no signal ends a wait for the server',
  "an open file keeps the kernel's pages when another client changes it",
  'no fallocate, SEEK_DATA, SEEK_HOLE or copying on the server',
  'names must be UTF-8, and times are in milliseconds',
];

export interface DriverOptions {
  /** What `findmnt` and `df` show: `server:/export`. */
  readonly source: string;
  /** A directory, or `/dev/fd/N`, whose mounter has chosen the flags. */
  readonly mountPoint: string;
  /** Exactly these are set, so the defaults `nosuid` and `nodev` must be among them. */
  readonly flags: readonly MountFlag[];
  /** SELinux labels by option, such as `context`. */
  readonly labels?: Readonly<Record<string, string>>;
  /** Whether other users may enter. The fuse-native driver never lets them. */
  readonly allowOther: boolean;
  /** Set if all others must be kept out, whatever the mounter of `/dev/fd/N` allowed. */
  readonly onlyUser?: number | undefined;
  readonly permissions: Permissions;
  /** The locks that stay on this machine, as nfs(5)'s `local_lock`. Under fuse-native all do. */
  readonly localLock: 'none' | 'flock' | 'posix' | 'all';
  readonly clock: Clock;
  readonly log: Log;
  /** Only the default driver can use one. */
  readonly journal?: RequestJournal | undefined;
}

export interface Mounted {
  /** `major:minor`, where the driver knows it. */
  readonly deviceNumber?: string;
  /**
   * Resolves when no more requests will come: after `umount`, `umount -f` or `unmount()`. No dead
   * mount is left by then. The file system is still to be shut down. Never rejects.
   */
  readonly ended: Promise<void>;
  /**
   * Takes the mount away even if it is busy or the server is silent, and resolves with `ended`.
   * Programs that still use it get ENOTCONN; all that they wrote has reached the file system.
   * Dirty mapped pages may need room in the cache, so `waitFor` decides how long they are waited for.
   */
  unmount(waitFor?: (mappedPages: Promise<void>) => Promise<unknown>): Promise<void>;
}

/** Resolves once the mount is usable. Rejects with a RemedyError, and then leaves no mount. */
export type Driver = (fileSystem: FileSystem, options: DriverOptions) => Promise<Mounted>;

/** A label may have commas in it, so the kernel wants it in quotes. */
export function labelOptions({ labels = {} }: DriverOptions): string[] {
  return Object.entries(labels).map(([name, label]) => `${name}="${label}"`);
}
