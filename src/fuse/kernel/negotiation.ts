// INIT: what the kernel is asked to do, and to leave to the daemon.
import { RemedyError } from '../../base/errors.ts';
import type { DriverOptions } from '../driver.ts';
import {
  INIT_FLAG,
  INIT_FLAG2,
  INIT_IN,
  INIT_OUT,
  MAJOR_VERSION,
  MINOR_VERSION,
  OLDEST_MINOR_VERSION,
} from './abi.ts';
import { LARGEST_TRANSFER } from './device.ts';
import type { Incoming } from './message.ts';
import type { FuseRequest } from './request.ts';

const SMALLEST_PAGE = 4096;
/** Of read-ahead and asynchronous I/O. Each write among them may hold a request buffer. */
const BACKGROUND_REQUESTS = 64;

/** WRITEBACK_CACHE is not among them: with it the kernel ignores sizes that other clients set. */
const WANTED =
  INIT_FLAG.ASYNC_READ |
  INIT_FLAG.ASYNC_DIO |
  INIT_FLAG.BIG_WRITES |
  INIT_FLAG.MAX_PAGES |
  INIT_FLAG.ATOMIC_O_TRUNC |
  // A directory's inherited ACL overrules the umask, so the file system applies it.
  INIT_FLAG.DONT_MASK |
  // A file that stays open sees other clients' changes once its attributes have expired.
  INIT_FLAG.AUTO_INVAL_DATA |
  INIT_FLAG.DO_READDIRPLUS |
  INIT_FLAG.PARALLEL_DIROPS |
  // The server clears set-user-ID bits. Without this, each write first asks for security.capability.
  INIT_FLAG.HANDLE_KILLPRIV_V2 |
  INIT_FLAG.INIT_EXT;

/** A kind of lock that is not asked for stays in the kernel. */
const REMOTE_LOCKS: Record<DriverOptions['localLock'], number> = {
  none: INIT_FLAG.POSIX_LOCKS | INIT_FLAG.FLOCK_LOCKS,
  flock: INIT_FLAG.POSIX_LOCKS,
  posix: INIT_FLAG.FLOCK_LOCKS,
  all: 0,
};

/** The second word of flags that the kernel offers. */
export function offeredFlags2(body: Incoming): number {
  return body.u32(INIT_IN.flags) & INIT_FLAG.INIT_EXT ? body.u32(INIT_IN.flags2) : 0;
}

/** Answers INIT. Returns why the mount cannot work, if it cannot. */
export function negotiate(
  request: FuseRequest,
  body: Incoming,
  options: DriverOptions,
): RemedyError | undefined {
  const [major, minor] = [body.u32(INIT_IN.major), body.u32(INIT_IN.minor)];
  if (major !== MAJOR_VERSION || minor < OLDEST_MINOR_VERSION) {
    request.refuse('EPROTO');
    return new RemedyError(
      'EPROTO',
      `the kernel speaks FUSE ${major}.${minor}`,
      'mount with -o driver=fuse-native',
    );
  }
  const acls = options.permissions === 'kernel' ? INIT_FLAG.POSIX_ACL : 0;
  const flags = body.u32(INIT_IN.flags) & (WANTED | acls | REMOTE_LOCKS[options.localLock]);
  const flags2 = offeredFlags2(body) & (INIT_FLAG2.DIRECT_IO_ALLOW_MMAP | INIT_FLAG2.CREATE_SUPP_GROUP);
  request.reply((reply) => {
    reply.add(INIT_OUT.SIZE);
    reply.u32(INIT_OUT.major, MAJOR_VERSION);
    reply.u32(INIT_OUT.minor, Math.min(minor, MINOR_VERSION));
    reply.u32(INIT_OUT.max_readahead, LARGEST_TRANSFER);
    reply.u32(INIT_OUT.flags, flags);
    reply.u32(INIT_OUT.flags2, flags2);
    reply.u16(INIT_OUT.max_background, BACKGROUND_REQUESTS);
    reply.u16(INIT_OUT.congestion_threshold, BACKGROUND_REQUESTS);
    reply.u32(INIT_OUT.max_write, LARGEST_TRANSFER);
    reply.u16(INIT_OUT.max_pages, LARGEST_TRANSFER / SMALLEST_PAGE);
    reply.u32(INIT_OUT.time_gran, 1);
  }, undefined);
  return undefined;
}
