// The kernel's 32-bit device number: 12 bits of major between the two parts of a 20-bit minor.
import type { Stat } from '../vfs/file-system.ts';

export function encodeDevice({ major, minor }: Stat['rdev']): number {
  return ((minor & 0xff) | ((major & 0xfff) << 8) | ((minor & 0xfff00) << 12)) >>> 0;
}

export function decodeDevice(device: number): Stat['rdev'] {
  return { major: (device >>> 8) & 0xfff, minor: (device & 0xff) | ((device >>> 12) & 0xfff00) };
}
