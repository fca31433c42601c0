// `/dev/fd/N` as a mount point: libfuse's way to name a descriptor of /dev/fuse that somebody else has mounted.
import { fstatSync } from 'node:fs';
import { attempt } from '../../base/attempt.ts';

/** The descriptor that `mountPoint` names. One of a directory is an ordinary mount point. */
export function inheritedDescriptor(mountPoint: string): number | undefined {
  const [, digits] = /^\/(?:dev|proc\/self)\/fd\/(\d+)$/.exec(mountPoint) ?? [];
  if (digits === undefined) return undefined;
  return attempt(() => fstatSync(Number(digits)).isDirectory()) ? undefined : Number(digits);
}

/** Character device 10:229, as `stat` encodes it. */
const FUSE_DEVICE_NUMBER = (10 << 8) | 229;

export function isFuseDevice(descriptor: number): boolean {
  const stats = attempt(() => fstatSync(descriptor));
  return stats?.isCharacterDevice() === true && stats.rdev === FUSE_DEVICE_NUMBER;
}
