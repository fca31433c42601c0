// What /proc/TID/status says about a caller.
import { constants } from 'node:os';
import { LRUCache } from 'lru-cache';
import { type Credential, userCredential } from '../../base/credential.ts';
import { type Log, silentLog } from '../../base/log.ts';
import { type Hidden, type StatusRead, statusFiles } from './status-files.ts';

/** `killed`: a signal is pending that will end it. `exiting`: it has released its memory. */
export type Fate = 'running' | 'killed' | 'exiting';

export interface ThreadState {
  /** Whose life counts once the thread is gone: its process, or for a kernel thread its parent. */
  readonly processId: number;
  readonly fate: Fate;
}

function field(status: string, name: string): string | undefined {
  const found = status.indexOf(`\n${name}:`);
  if (found < 0) return undefined;
  const start = found + name.length + 2;
  return status.slice(start, status.indexOf('\n', start)).trim();
}

const signalBit = (name: keyof typeof constants.signals): bigint => 1n << BigInt(constants.signals[name] - 1);

/** The signals whose default action leaves a process alive; signal(7). */
const SURVIVABLE = (
  ['SIGCHLD', 'SIGCONT', 'SIGURG', 'SIGWINCH', 'SIGSTOP', 'SIGTSTP', 'SIGTTIN', 'SIGTTOU'] as const
).reduce((set, name) => set | signalBit(name), 0n);

export function parseThreadState(status: string): ThreadState {
  const signals = (name: string): bigint => BigInt(`0x${field(status, name) ?? 0}`);
  const pending = signals('SigPnd') | signals('ShdPnd');
  const handled = signals('SigIgn') | signals('SigCgt');
  const processId = Number(field(status, 'Tgid'));
  // `Kthread` came with Linux 6.4. But no program can ignore SIGKILL, and a kernel thread does. A parent
  // of 2 would prove less: in a container, that is an ordinary process.
  if (field(status, 'Kthread') === '1' || handled & signalBit('SIGKILL')) {
    return { processId: Number(field(status, 'PPid')) || processId, fate: 'running' };
  }
  if (field(status, 'VmSize') === undefined) return { processId, fate: 'exiting' };
  return { processId, fate: pending & ~(signals('SigBlk') | handled | SURVIVABLE) ? 'killed' : 'running' };
}

/** `undefined` only if the thread is gone. */
export function threadState(threadId: number): ThreadState | 'unknown' | undefined {
  const status = statusFiles().read(threadId);
  if (status.kind === 'read') return parseThreadState(status.text);
  return status.kind === 'gone' ? undefined : 'unknown';
}

/** From the user IDs through the groups; all of `status` if they are not in that order. */
function identityLines(status: string): string {
  const start = status.indexOf('\nUid:');
  const groups = status.indexOf('\nGroups:', start);
  return start < 0 || groups < 0 ? status : status.slice(start, status.indexOf('\n', groups + 1) + 1);
}

const REMEMBERED_IDENTITIES = 1024;
const IO_URING_WORKER = 'Name:\tiou-wrk-';

const HIDDEN: Record<Hidden, readonly [cause: string, remedy: string]> = {
  'other-namespace': [
    "is outside the daemon's PID namespace",
    "run the daemon in the callers' PID namespace",
  ],
  'foreign-proc': ["is not in /proc, which is not of the daemon's PID namespace", 'mount its own /proc'],
  hidepid: ['is hidden in /proc', "add the daemon's user to the gid= of /proc's hidepid"],
};

/** Finds callers' supplementary groups, which FUSE does not send. */
export class CallerCredentials {
  private readonly files = statusFiles();
  private readonly log: Log;
  private readonly logged = new Set<Hidden | 'failed'>();
  private readonly identities = new LRUCache<string, Credential>({ max: REMEMBERED_IDENTITIES });
  /** Most callers are the same as the one before. */
  private last: { lines: string; uid: number; gid: number; credential: Credential } | undefined = undefined;

  constructor(log: Log = silentLog) {
    this.log = log;
  }

  /**
   * Groups are read anew each time, since a thread can drop them at any moment. A hidden thread gets
   * `provenGroups`. A transient failure is thrown: with fewer groups, the server might answer otherwise.
   */
  of(threadId: number, uid: number, gid: number, caller?: { provenGroups(): number[] }): Credential {
    let status = this.read(threadId);
    // Such a worker acts with its submitter's groups, but shows those that it was born with.
    if (status.kind === 'read' && status.text.startsWith(IO_URING_WORKER)) {
      status = this.read(Number(field(status.text, 'Tgid')));
    }
    if (status.kind === 'failed') throw status.error;
    if (status.kind === 'hidden') return userCredential(uid, gid, caller?.provenGroups());
    const lines = status.kind === 'read' ? identityLines(status.text) : '';
    const { last } = this;
    if (last?.lines === lines && last.uid === uid && last.gid === gid) return last.credential;
    const credential = this.parse(lines, uid, gid);
    this.last = { lines, uid, gid, credential };
    return credential;
  }

  close(): void {
    this.files.closeKept();
  }

  private read(threadId: number): StatusRead {
    const status = this.files.read(threadId);
    if (status.kind === 'hidden' && this.isFirstReport(status.why)) {
      const [cause, remedy] = HIDDEN[status.why];
      this.log.warning(
        `a caller ${cause}, so it has only the supplementary groups that the kernel's checks prove, and any signal ends its long waits for the server; ${remedy}`,
      );
    } else if (status.kind === 'failed' && this.isFirstReport('failed')) {
      this.log.error(
        `a caller's status cannot be read in /proc (${status.error.message}), so calls that need its groups fail; raise the daemon's limits`,
      );
    }
    return status;
  }

  private isFirstReport(what: Hidden | 'failed'): boolean {
    if (this.logged.has(what)) return false;
    this.logged.add(what);
    return true;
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
}
