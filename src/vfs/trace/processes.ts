// From the thread that FUSE names to its process.
import { LRUCache } from 'lru-cache';
import { type ByteString, textOf } from '../../base/byte-string.ts';

export interface Process {
  readonly pid: number;
  /** Empty if it has ended, or /proc does not show it. */
  readonly command: string;
}

const REMEMBERED_THREADS = 1024;
/** Short, since an exec changes the name. */
const LIFETIME = 50;

function nameIn(status: string): string {
  // The kernel escapes these two, and no other character.
  const name = /^Name:\t([^\n]*)/
    .exec(status)?.[1]
    ?.replace(/\\([n\\])/g, (_, mark) => (mark === 'n' ? '\n' : mark));
  return textOf((name ?? '') as ByteString);
}

export class Processes {
  private readonly known = new LRUCache<number, Process & { uid: number; at: number }>({
    maxSize: REMEMBERED_THREADS,
    sizeCalculation: (): number => 1,
  });

  private readonly statusOf: (threadId: number) => string;

  /** `statusOf` reads /proc/TID/status. */
  constructor(statusOf: (threadId: number) => string) {
    this.statusOf = statusOf;
  }

  /** With `fresh`, /proc is read in any case. Reads and writes come too often for that. */
  of(threadId: number, uid: number, now: number, fresh = false): Process {
    const known = this.known.get(threadId);
    if (known?.uid === uid && !fresh && now - known.at < LIFETIME) return known;
    let status = this.statusOf(threadId);
    // The number of a file's opener may since have gone to another user's process.
    if (uid !== 0 && !/\nUid:\t([^\n]*)/.exec(status)?.[1]?.split('\t').includes(String(uid))) status = '';
    // A release comes after its process has ended.
    if (status === '' && known?.uid === uid) return known;
    const pid = Number(/\nTgid:\t(\d+)/.exec(status)?.[1] ?? threadId);
    const found = { pid, command: nameIn(pid === threadId ? status : this.statusOf(pid)), uid, at: now };
    this.known.set(threadId, found);
    return found;
  }

  clear(): void {
    this.known.clear();
  }
}
