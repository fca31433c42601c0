// fcntl locks and flock, which arrives as a lock on the whole file with the open file as its owner.
import type { FileLock, FileSystem } from '../../vfs/file-system.ts';
import { FILE_LOCK, LK_IN } from './abi.ts';
import type { Incoming, Outgoing } from './message.ts';
import { type FuseHandlers, type FuseRequest, noBody } from './request.ts';

/** In the order of F_RDLCK, F_WRLCK and F_UNLCK. */
const LOCK_TYPES = ['read', 'write', 'unlock'] as const;

function decodeLock(body: Incoming): FileLock {
  return {
    type: LOCK_TYPES[body.u32(LK_IN.lk + FILE_LOCK.type)] ?? 'unlock',
    start: body.u64(LK_IN.lk + FILE_LOCK.start),
    end: body.u64(LK_IN.lk + FILE_LOCK.end),
    pid: body.u32(LK_IN.lk + FILE_LOCK.pid),
  };
}

function encodeConflict(reply: Outgoing, conflict: FileLock | undefined): void {
  reply.add(FILE_LOCK.SIZE);
  reply.u32(FILE_LOCK.type, LOCK_TYPES.indexOf(conflict?.type ?? 'unlock'));
  if (!conflict) return;
  reply.u64(FILE_LOCK.start, conflict.start);
  reply.u64(FILE_LOCK.end, conflict.end);
  reply.u32(FILE_LOCK.pid, conflict.pid);
}

export function lockHandlers(fileSystem: FileSystem): FuseHandlers {
  const setLock = (request: FuseRequest, body: Incoming, wait?: AbortSignal): void => {
    const [handle, owner, lock] = [body.id(LK_IN.fh), body.u64(LK_IN.owner), decodeLock(body)];
    const giveBack = async (): Promise<void> => fileSystem.setlk(handle, owner, { ...lock, type: 'unlock' });
    // If the handle is gone by then, its release has taken the lock along.
    request.answer(
      fileSystem.setlk(handle, owner, lock, wait),
      noBody,
      () => void giveBack().catch(() => {}),
    );
  };

  return {
    GETLK(request, body): void {
      request.answer(
        fileSystem.getlk(body.id(LK_IN.fh), body.u64(LK_IN.owner), decodeLock(body)),
        encodeConflict,
      );
    },
    SETLK: (request, body): void => setLock(request, body),
    SETLKW(request, body): void {
      const wait = new AbortController();
      request.onSignal = (): void => wait.abort();
      setLock(request, body, wait.signal);
    },
  };
}
