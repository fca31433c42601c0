// Extended attributes, which Node has no calls for. Both follow symbolic links and throw ErrnoErrors.
import { checked } from '../libc.ts';

/** XATTR_SIZE_MAX. */
const LONGEST_XATTR_VALUE = 65536;

const getxattr = checked('long getxattr(const char *, const char *, void *, size_t)');
const setxattr = checked('int setxattr(const char *, const char *, const void *, size_t, int)');

export function getXattr(path: string, name: string): Buffer {
  const value = Buffer.allocUnsafe(LONGEST_XATTR_VALUE);
  return value.subarray(0, getxattr(path, name, value, value.length));
}

export function setXattr(path: string, name: string, value: Buffer): void {
  setxattr(path, name, value, value.length, 0);
}
