// Serving a descriptor that somebody else has mounted, with options that we cannot see.
import { RemedyError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { hasFailed, isReadable } from '../../sys/poll.ts';
import type { FuseHandler, FuseHandlers } from './request.ts';

/** The kernel sends INIT once, and only the daemon that answered it knows the mount's inodes. */
export function servedBefore(mountPoint: string): RemedyError {
  return new RemedyError(
    'EBUSY',
    `${mountPoint} has had a daemon already`,
    'unmount it, and mount a newly opened /dev/fuse',
  );
}

/** A new mount has INIT waiting. */
export function checkNewlyMounted(descriptor: number): void {
  const mountPoint = `/dev/fd/${descriptor}`;
  if (hasFailed(descriptor)) {
    throw new RemedyError(
      'ENOTCONN',
      `${mountPoint} is not mounted`,
      `mount it first, with the type fuse.nfs41 and the option fd=${descriptor}`,
    );
  }
  if (!isReadable(descriptor)) throw servedBefore(mountPoint);
}

/** These come from the kernel itself or through a file that is open already. `df` sends STATFS to every mount. */
const FROM_ANYONE: ReadonlySet<string> = new Set<keyof FuseHandlers>([
  ...(['FORGET', 'BATCH_FORGET', 'STATFS', 'READ', 'WRITE', 'FLUSH', 'FSYNC', 'RELEASE', 'LSEEK'] as const),
  ...(['GETLK', 'SETLK', 'SETLKW', 'READDIR', 'READDIRPLUS', 'FSYNCDIR', 'RELEASEDIR'] as const),
]);

/** Keeps other users out even if the mounter gave `allow_other`. */
export function privateTo(uid: number | undefined, log: Log, handlers: FuseHandlers): FuseHandlers {
  if (uid === undefined) return handlers;
  let warned = false;
  const guarded =
    (handler: FuseHandler): FuseHandler =>
    (request, body) => {
      if (request.uid === uid) return handler(request, body);
      if (!warned) {
        log.warning(
          `user ${request.uid} was refused, as the mount is private to user ${uid}; -o allow_other lets all users in`,
        );
      }
      warned = true;
      request.refuse('EACCES');
    };
  return Object.fromEntries(
    Object.entries(handlers).map(([name, handler]) => [
      name,
      FROM_ANYONE.has(name) ? handler : guarded(handler),
    ]),
  );
}
