// Makes the mount, and returns the descriptor on which its requests arrive.

import { closeSync, constants, openSync, writeFileSync } from 'node:fs';
import { attempt } from '../../base/attempt.ts';
import { oneLine } from '../../base/byte-string.ts';
import { hasErrno, RemedyError } from '../../base/errors.ts';
import { messageOf } from '../../base/log.ts';
import { mount } from '../../sys/fuse/mount.ts';
import { mountThroughHelper } from '../../sys/fuse/mount-helper.ts';
import { type DriverOptions, labelOptions, MOUNT_SUBTYPE, MOUNT_TYPE } from '../driver.ts';
import { FUSE_DEVICE, fuseDeviceError, isRoot } from '../mount-point.ts';
import { LARGEST_TRANSFER } from './device.ts';

/** By a word in the helper's complaint. */
const HELPER_REMEDIES: readonly (readonly [word: string, remedy: string])[] = [
  ['allow_other', 'put user_allow_other in /etc/fuse.conf'],
  ['context=', 'remove that option'],
  ['username', 'give this user an entry in /etc/passwd'],
  ['not permitted', 'let fusermount3 run set-user-ID, with CAP_SYS_ADMIN'],
];

function fuseOptions(options: DriverOptions): string[] {
  return [
    `max_read=${LARGEST_TRANSFER}`,
    ...(options.allowOther ? ['allow_other'] : []),
    ...(options.permissions === 'kernel' ? ['default_permissions'] : []),
    ...labelOptions(options),
  ];
}

function attachAsRoot(path: string, options: DriverOptions): number {
  let descriptor: number;
  try {
    descriptor = openSync(FUSE_DEVICE, constants.O_RDWR);
  } catch (error) {
    throw fuseDeviceError(error);
  }
  const identity = [
    `rootmode=${constants.S_IFDIR.toString(8)}`,
    'user_id=0',
    `group_id=${process.getegid?.()}`,
  ];
  const data = [`fd=${descriptor}`, ...identity, ...fuseOptions(options)].join(',');
  try {
    mount(options.source, path, MOUNT_TYPE, options.flags, data);
    return descriptor;
  } catch (error) {
    closeSync(descriptor);
    const cause = `the kernel refused to mount on ${oneLine(path)} (${messageOf(error)})`;
    if (hasErrno(error, 'EPERM') || hasErrno(error, 'EACCES')) {
      throw new RemedyError('EPERM', cause, 'in a container, add --cap-add SYS_ADMIN and allow mount(2)');
    }
    const labels = labelOptions(options).join(',');
    const remedy = labels && `check that SELinux is on and its policy knows ${labels}`;
    throw new RemedyError('EINVAL', cause, remedy || 'dmesg may say why');
  }
}

function attachAsUser(path: string, options: DriverOptions): number {
  try {
    const names = [`fsname=${options.source}`, `subtype=${MOUNT_SUBTYPE}`];
    return mountThroughHelper(path, [...names, ...options.flags, ...fuseOptions(options)]);
  } catch (error) {
    const cause = messageOf(error);
    if (hasErrno(error, 'ENOENT'))
      throw new RemedyError('ENOENT', cause, 'install the package fuse3, or mount as root');
    const [, remedy = 'use a directory of your own'] =
      HELPER_REMEDIES.find(([word]) => cause.includes(word)) ?? [];
    throw new RemedyError('EPERM', cause, `${remedy}, or mount as root`);
  }
}

export function attach(path: string, options: DriverOptions): number {
  return isRoot() ? attachAsRoot(path, options) : attachAsUser(path, options);
}

/** INIT can only lower the kernel's read-ahead from 128 KiB. This works for root, where /sys is writable. */
export function widenReadAhead(device: string): void {
  // If it fails, buffered reads come in smaller requests.
  attempt(() => writeFileSync(`/sys/class/bdi/${device}/read_ahead_kb`, String(LARGEST_TRANSFER / 1024)));
}
