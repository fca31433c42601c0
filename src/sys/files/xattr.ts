// Extended attributes, which Node has no calls for. Both follow symbolic links and throw ErrnoErrors.
import { checked } from '../libc.ts';

/** XATTR_SIZE_MAX. */
const LONGEST_XATTR_VALUE = 65536;

const getxattr = checked('long getxattr(const char *, const char *, void *, size_t)');
const setxattr = checked('int setxattr(const char *, const char *, const void *, size_t, int)');

/** A Buffer holds a path that need not be UTF-8. */
type Path = string | Buffer;

const terminated = (path: Path): Path =>
  typeof path === 'string' ? path : Buffer.concat([path, Buffer.of(0)]);

export function getXattr(path: Path, name: string): Buffer {
  const value = Buffer.allocUnsafe(LONGEST_XATTR_VALUE);
  return value.subarray(0, getxattr(terminated(path), name, value, value.length));
}

export function setXattr(path: Path, name: string, value: Buffer): void {
  setxattr(terminated(path), name, value, value.length, 0);
}
