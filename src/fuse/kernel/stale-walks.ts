import { LRUCache } from 'lru-cache';

const THREADS_KEPT = 1024;
/** Callers outside our PID namespace all have the ID 0, so after one ESTALE any of them may be walking again. */
const UNKNOWN_THREAD_FOR = 10_000;

/**
 * The threads whose last walk ended in ESTALE. The kernel then walks the path again, but only once:
 * a second ESTALE reaches the program.
 */
export class StaleWalks {
  private readonly threads = new LRUCache<number, true>({ max: THREADS_KEPT });

  note(threadId: number): void {
    this.threads.set(threadId, true, { ttl: threadId === 0 ? UNKNOWN_THREAD_FOR : 0 });
  }

  /** For an open, which ends a walk. Says whether it is a first try. */
  endsFirstWalk(threadId: number): boolean {
    return threadId === 0 ? !this.threads.has(0) : !this.threads.delete(threadId);
  }
}
