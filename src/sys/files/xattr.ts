// Extended attributes, which Node has no calls for. Both follow symbolic links and throw ErrnoErrors.
import { lastError, libcFunction } from '../libc.ts';

/** XATTR_SIZE_MAX. */
export const LONGEST_XATTR_VALUE = 65536;

const getxattr = libcFunction<(path: string, name: string, value: Buffer, size: number) => number>(
  'long getxattr(const char *, const char *, void *, size_t)',
);
const setxattr = libcFunction<
  (path: string, name: string, value: Buffer, size: number, flags: number) => number
>('int setxattr(const char *, const char *, const void *, size_t, int)');

export function getXattr(path: string, name: string): Buffer {
  const value = Buffer.allocUnsafe(LONGEST_XATTR_VALUE);
  const length = getxattr(path, name, value, value.length);
  if (length < 0) throw lastError();
  return value.subarray(0, length);
}

export function setXattr(path: string, name: string, value: Buffer): void {
  if (setxattr(path, name, value, value.length, 0) < 0) throw lastError();
}
