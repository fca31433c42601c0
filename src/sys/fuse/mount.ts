// mount(2), umount2(2) and the table of mounts.

import { readFileSync } from 'node:fs';
import { unescapeField } from '../files/octal-escapes.ts';
import { checked } from '../libc.ts';

const MOUNT_FLAGS = {
  ro: 1,
  nosuid: 2,
  nodev: 4,
  noexec: 8,
  sync: 16,
  nosymfollow: 256,
} as const;

export type MountFlag = keyof typeof MOUNT_FLAGS;

const MS_REMOUNT = 32;
const MNT_DETACH = 2;
const UMOUNT_NOFOLLOW = 8;

const mountCall = checked('int mount(const char *, const char *, const char *, unsigned long, const char *)');
const umountCall = checked('int umount2(const char *, int)');

export function mount(
  source: string,
  target: string,
  type: string,
  flags: readonly MountFlag[],
  data: string,
): void {
  const bits = flags.reduce((sum, flag) => sum | MOUNT_FLAGS[flag], 0);
  mountCall(source, target, type, bits, data);
}

/** Takes a mount out of the tree at once, busy or not. */
export function detach(target: string): void {
  umountCall(target, MNT_DETACH | UMOUNT_NOFOLLOW);
}

export interface MountEntry {
  /** `major:minor`, which no other file system has while this one exists. */
  readonly device: string;
  readonly mountPoint: string;
  readonly type: string;
  readonly source: string;
  /** Those of the mount, and those of its file system. */
  readonly options: readonly string[];
}

/** For the whole file system. The other flags stay. */
export function setReadOnly({ mountPoint, options }: MountEntry, readOnly: boolean): void {
  const others = options.filter((name) => name !== 'ro' && Object.hasOwn(MOUNT_FLAGS, name)) as MountFlag[];
  const bits = others.reduce((sum, flag) => sum | MOUNT_FLAGS[flag], readOnly ? MOUNT_FLAGS.ro : 0);
  mountCall('', mountPoint, '', bits | MS_REMOUNT, '');
}

/** Parses proc_pid_mountinfo(5). A mount comes after those that it covers. */
export function parseMountTable(text: string): MountEntry[] {
  return text
    .split('\n')
    .filter((line) => line !== '')
    .map((line) => {
      const fields = line.split(' ');
      const separator = fields.indexOf('-', 6);
      return {
        device: fields[2] ?? '',
        mountPoint: unescapeField(fields[4]),
        type: unescapeField(fields[separator + 1]),
        source: unescapeField(fields[separator + 2]),
        options: `${fields[5]},${fields[separator + 3]}`.split(','),
      };
    });
}

export function mountTable(): MountEntry[] {
  return parseMountTable(readFileSync('/proc/self/mountinfo', 'utf8'));
}

/** The uppermost mount on a canonical path. Finding it touches no file system. */
export function mountAt(path: string): MountEntry | undefined {
  return mountTable().findLast((entry) => entry.mountPoint === path);
}
