import { NfsError, Status } from '../protocol/status.ts';

/** Ends the current operation, and so the COMPOUND, with this status. */
export function refuse(status: number, detail?: unknown): never {
  throw new NfsError(status, undefined, detail);
}

const STATUS_OF_ERRNO: Readonly<Record<string, number>> = {
  EPERM: Status.PERM,
  ENOENT: Status.NOENT,
  EIO: Status.IO,
  ENXIO: Status.NXIO,
  EACCES: Status.ACCESS,
  EBUSY: Status.ACCESS,
  ETXTBSY: Status.ACCESS,
  EEXIST: Status.EXIST,
  EXDEV: Status.XDEV,
  ENOTDIR: Status.NOTDIR,
  EISDIR: Status.ISDIR,
  EINVAL: Status.INVAL,
  EOVERFLOW: Status.INVAL,
  EFBIG: Status.FBIG,
  ENOSPC: Status.NOSPC,
  EROFS: Status.ROFS,
  EMLINK: Status.MLINK,
  ENAMETOOLONG: Status.NAMETOOLONG,
  ENOTEMPTY: Status.NOTEMPTY,
  EDQUOT: Status.DQUOT,
  ESTALE: Status.STALE,
  ELOOP: Status.SYMLINK,
  ENOTSUP: Status.NOTSUPP,
  EOPNOTSUPP: Status.NOTSUPP,
  ENOTTY: Status.NOTSUPP,
  ENODATA: Status.NOXATTR,
  E2BIG: Status.XATTR2BIG,
  ERANGE: Status.XATTR2BIG,
  EAGAIN: Status.DELAY,
  EMFILE: Status.DELAY,
  ENFILE: Status.DELAY,
  ENOMEM: Status.DELAY,
};

/** The status for a refusal or a failed system call; `undefined` for a fault of the server's own. */
export function statusOf(error: unknown): number | undefined {
  if (error instanceof NfsError) return error.status;
  return STATUS_OF_ERRNO[(error as NodeJS.ErrnoException | undefined)?.code ?? ''];
}

/** Runs `attempt`, and returns `undefined` if it fails with one of these statuses. */
export function unless<T>(statuses: readonly number[], attempt: () => T): T | undefined {
  try {
    return attempt();
  } catch (error) {
    if (statuses.includes(statusOf(error) ?? Status.SERVERFAULT)) return undefined;
    throw error;
  }
}
