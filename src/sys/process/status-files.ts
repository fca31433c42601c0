// Reads /proc/TID/status, and tells a thread that is gone from one that cannot be seen. /proc/TID/stat is
// never read: it waits for a lock that execve holds while it closes files, and that close may wait for us.

import { constants as fileConstants, readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { LRUCache } from 'lru-cache';
import { attempt } from '../../base/attempt.ts';
import { systemClock, type Timer } from '../../base/clock.ts';
import { ErrnoError } from '../../base/errors.ts';
import { errno, lastError, libcFunction } from '../libc.ts';

const openat = libcFunction<(directory: number, path: string, flags: number) => number>(
  'int openat(int, const char *, int)',
);
const pread = libcFunction<(descriptor: number, into: Buffer, length: number, offset: number) => number>(
  'long pread64(int, void *, size_t, int64_t)',
);
const close = libcFunction<(descriptor: number) => number>('int close(int)');
const kill = libcFunction<(threadId: number, signal: number) => number>('int kill(int, int)');
const descriptorLimit = libcFunction<() => number>('int getdtablesize()');
const callWithName = libcFunction<(call: number, name: string, flags: number) => number>(
  'long syscall(long, const char *, long)',
);
const callWithNumbers = libcFunction<(...callAndFive: number[]) => number>(
  'long syscall(long, long, long, long, long, long)',
);

const { EACCES, EMFILE, ENFILE, ENOENT, EPERM, ESRCH } = constants.errno;
const AT_FDCWD = -100;
const O_CLOEXEC = 0o2000000;
const READING = fileConstants.O_RDONLY | O_CLOEXEC;
/** Linux 5.2. The numbers are the same on every architecture that Node has. */
const SYSCALL = { fsopen: 430, fsconfig: 431, fsmount: 432 } as const;
const FS_CLOEXEC = 1;
const FSCONFIG_CMD_CREATE = 6;
const MOUNT_ATTR_RDONLY = 1;

const MOST_OPEN_FILES = 64;
/** The limit on descriptors may be lowered at any time, and a reconnect must then soon find one. */
const OPEN_FILE_LIFETIME = 500;

/** Why a thread that may be alive has no status. */
export type Hidden = 'other-namespace' | 'foreign-proc' | 'hidepid';

export type StatusRead =
  | { readonly kind: 'read'; readonly text: string }
  | { readonly kind: 'gone' }
  | { readonly kind: 'hidden'; readonly why: Hidden }
  /** For lack of descriptors or memory. The next try may work. */
  | { readonly kind: 'failed'; readonly error: ErrnoError };

/** In the /proc of another PID namespace, a caller's number means some other thread. */
function procIsOurs(): boolean {
  const status = attempt(() => readFileSync('/proc/self/status', 'latin1')) ?? '';
  const numbers = /^NSpid:\t(.*)$/m.exec(status) ?? /^Pid:\t(.*)$/m.exec(status);
  return numbers?.[1] === String(process.pid);
}

/** A /proc of our PID namespace that is mounted nowhere. It takes the right to mount. */
function privateProc(): number | undefined {
  const context = callWithName(SYSCALL.fsopen, 'proc', FS_CLOEXEC);
  if (context < 0) return undefined;
  const created = callWithNumbers(SYSCALL.fsconfig, context, FSCONFIG_CMD_CREATE, 0, 0, 0) === 0;
  const root = created ? callWithNumbers(SYSCALL.fsmount, context, FS_CLOEXEC, MOUNT_ATTR_RDONLY, 0, 0) : -1;
  close(context);
  return root < 0 ? undefined : root;
}

/** Files are kept open for a moment, which makes a read cheap. An open one cannot come to mean another thread. */
class StatusFiles {
  private readonly proc: number | undefined = procIsOurs() ? AT_FDCWD : privateProc();
  private readonly kept = new LRUCache<number, number>({
    max: MOST_OPEN_FILES,
    dispose: (descriptor: number): void => void close(descriptor),
  });
  private expiry: Timer | undefined;
  /** Holds a place among the descriptors, for when there is no other. */
  private spare = openat(AT_FDCWD, '/dev/null', READING);
  private buffer = Buffer.allocUnsafeSlow(4096);

  read(threadId: number): StatusRead {
    if (threadId === 0) return { kind: 'hidden', why: 'other-namespace' };
    const known = this.kept.get(threadId);
    if (known !== undefined) {
      const status = this.readWhole(known);
      if (status.kind === 'read') return status;
      // The number may have gone to a new thread since the file was opened.
      this.kept.delete(threadId);
    }
    const status = this.readAnew(threadId);
    if (status.kind === 'read') return status;
    return kill(threadId, 0) < 0 && errno() === ESRCH ? { kind: 'gone' } : status;
  }

  closeKept(): void {
    this.expiry?.cancel();
    this.expiry = undefined;
    this.kept.clear();
  }

  private readAnew(threadId: number): StatusRead {
    const { proc } = this;
    if (proc === undefined) return { kind: 'hidden', why: 'foreign-proc' };
    const path = `${proc === AT_FDCWD ? '/proc/' : ''}${threadId}/status`;
    let descriptor = openat(proc, path, READING);
    if (descriptor < 0 && (errno() === EMFILE || errno() === ENFILE)) {
      this.closeKept();
      if (this.spare >= 0) close(this.spare);
      this.spare = -1;
      descriptor = openat(proc, path, READING);
    }
    const status = descriptor < 0 ? lastFailure() : this.readWhole(descriptor);
    if (descriptor >= 0) this.keepOrClose(threadId, descriptor);
    if (this.spare < 0) this.spare = openat(AT_FDCWD, '/dev/null', READING);
    return status;
  }

  /** A new descriptor has the lowest free number, so the upper half always stays for connections. */
  private keepOrClose(threadId: number, descriptor: number): void {
    if (this.spare < 0 || descriptor >= descriptorLimit() / 2) {
      close(descriptor);
      return;
    }
    this.kept.set(threadId, descriptor);
    this.expiry ??= systemClock.after(OPEN_FILE_LIFETIME, () => this.closeKept());
  }

  private readWhole(descriptor: number): StatusRead {
    for (;;) {
      const length = pread(descriptor, this.buffer, this.buffer.length, 0);
      if (length < 0) return lastFailure();
      if (length < this.buffer.length)
        return { kind: 'read', text: this.buffer.toString('latin1', 0, length) };
      this.buffer = Buffer.allocUnsafeSlow(2 * length);
    }
  }
}

let shared: StatusFiles | undefined;

/** There is one, since the descriptors that it must leave free are the whole process's. */
export function statusFiles(): StatusFiles {
  shared ??= new StatusFiles();
  return shared;
}

function lastFailure(): StatusRead {
  const code = errno();
  if (code === ESRCH) return { kind: 'gone' };
  if (code === ENOENT || code === EACCES || code === EPERM) return { kind: 'hidden', why: 'hidepid' };
  const error = lastError();
  // To a caller, EMFILE would speak of its own descriptors.
  return { kind: 'failed', error: code === EMFILE ? new ErrnoError('ENFILE', error.message) : error };
}
