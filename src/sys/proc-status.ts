// What /proc/TID/status says about a caller. /proc/TID/stat is never read: it waits for a lock that
// execve holds while it closes files, and that close may be waiting for us.
import { closeSync, openSync, readFileSync, readSync } from 'node:fs';
import { constants } from 'node:os';
import { LRUCache } from 'lru-cache';
import { type Credential, userCredential } from '../base/credential.ts';

/** `killed`: a signal is pending that will end it. `exiting`: it has let go of its memory. */
export type Fate = 'running' | 'killed' | 'exiting';

export interface ThreadState {
  readonly processId: number;
  readonly fate: Fate;
}

function field(status: string, name: string): string | undefined {
  const found = status.indexOf(`\n${name}:`);
  if (found < 0) return undefined;
  const start = found + name.length + 2;
  return status.slice(start, status.indexOf('\n', start)).trim();
}

/** The signals whose default action leaves a process alive; signal(7). */
const SURVIVABLE = (
  ['SIGCHLD', 'SIGCONT', 'SIGURG', 'SIGWINCH', 'SIGSTOP', 'SIGTSTP', 'SIGTTIN', 'SIGTTOU'] as const
).reduce((set, name) => set | (1n << BigInt(constants.signals[name] - 1)), 0n);

export function parseThreadState(status: string): ThreadState {
  const signals = (name: string): bigint => BigInt(`0x${field(status, name) ?? 0}`);
  const pending = signals('SigPnd') | signals('ShdPnd');
  const harmless = signals('SigBlk') | signals('SigIgn') | signals('SigCgt') | SURVIVABLE;
  const processId = Number(field(status, 'Tgid'));
  const kernelThread = field(status, 'Kthread') === '1';
  if (field(status, 'VmSize') === undefined && !kernelThread) return { processId, fate: 'exiting' };
  return { processId, fate: pending & ~harmless ? 'killed' : 'running' };
}

/** `undefined` if the thread is gone. */
export function threadState(threadId: number): ThreadState | undefined {
  try {
    return parseThreadState(readFileSync(`/proc/${threadId}/status`, 'latin1'));
  } catch {
    return undefined;
  }
}

/** From the user IDs through the groups; all of `status` if they are not in that order. */
function identityLines(status: string): string {
  const start = status.indexOf('\nUid:');
  const groups = status.indexOf('\nGroups:', start);
  return start < 0 || groups < 0 ? status : status.slice(start, status.indexOf('\n', groups + 1) + 1);
}

const OPEN_STATUS_FILES = 64;
const REMEMBERED_IDENTITIES = 1024;

/**
 * Finds callers' supplementary groups, which FUSE does not send. They are read anew each time, since
 * a thread can drop them at any moment. What is kept is the open file, which makes that cheap and
 * cannot come to mean another thread.
 */
export class CallerCredentials {
  private readonly statusFiles = new LRUCache<number, number>({
    max: OPEN_STATUS_FILES,
    dispose: (descriptor: number): void => closeSync(descriptor),
  });
  private readonly identities = new LRUCache<string, Credential>({ max: REMEMBERED_IDENTITIES });
  private buffer = Buffer.allocUnsafeSlow(4096);
  /** Most callers are the same as the one before. */
  private last: { lines: string; uid: number; gid: number; credential: Credential } | undefined = undefined;

  of(threadId: number, uid: number, gid: number): Credential {
    const status = threadId === 0 ? '' : this.readStatus(threadId);
    const lines = identityLines(status);
    const { last } = this;
    if (last?.lines === lines && last.uid === uid && last.gid === gid) return last.credential;
    const credential = this.parse(lines, uid, gid);
    this.last = { lines, uid, gid, credential };
    return credential;
  }

  close(): void {
    this.statusFiles.clear();
  }

  private parse(status: string, uid: number, gid: number): Credential {
    // A thread may act with credentials that are not its own, as under overlayfs. It lends them no groups.
    const isItself = field(status, 'Uid')?.split('\t').includes(String(uid));
    const groups = (isItself && field(status, 'Groups')) || '';
    const key = `${uid}:${gid}:${groups}`;
    let credential = this.identities.get(key);
    if (!credential) {
      credential = userCredential(uid, gid, groups === '' ? [] : groups.split(' ').map(Number));
      this.identities.set(key, credential);
    }
    return credential;
  }

  private readStatus(threadId: number): string {
    const known = this.statusFiles.get(threadId);
    try {
      const descriptor = known ?? openSync(`/proc/${threadId}/status`, 'r');
      if (known === undefined) this.statusFiles.set(threadId, descriptor);
      return this.readWhole(descriptor);
    } catch {
      this.statusFiles.delete(threadId);
      // The number may have gone to a new thread since the file was opened.
      return known === undefined ? '' : this.readStatus(threadId);
    }
  }

  private readWhole(descriptor: number): string {
    for (;;) {
      const length = readSync(descriptor, this.buffer, 0, this.buffer.length, 0);
      if (length < this.buffer.length) return this.buffer.toString('latin1', 0, length);
      this.buffer = Buffer.allocUnsafeSlow(2 * length);
    }
  }
}
