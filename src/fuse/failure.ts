import { constants } from 'node:os';
import { ErrnoError } from '../base/errors.ts';
import type { Log } from '../base/log.ts';

/** The positive errno that a program gets for a failure of the file system. */
export function errnoFor(error: unknown, log: Log): number {
  // ENOSYS would turn the call off for the whole mount.
  if (error instanceof ErrnoError) return error.code === 'ENOSYS' ? constants.errno.ENOTSUP : error.errno;
  log.error(`a call failed with EIO through a fault in nfs41-mount (${String(error)}); please report it`);
  if (error instanceof Error) log.debug?.(error.stack ?? '');
  return constants.errno.EIO;
}
